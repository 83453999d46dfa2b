"""Marginal distributions, dependence, and standard normal space."""
