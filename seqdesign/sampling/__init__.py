"""Weighted samples, the quantities computed from them, and proposals to draw them from."""
