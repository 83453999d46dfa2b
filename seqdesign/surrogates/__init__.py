"""Gaussian processes and polynomial chaos that stand in for expensive nodes."""
