"""The probability of failure over a service life, and plans of inspections."""
