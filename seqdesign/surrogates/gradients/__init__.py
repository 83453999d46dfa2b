"""The Gaussian process of a simulator whose runs also give their gradients."""
