"""Risk-averse design."""
