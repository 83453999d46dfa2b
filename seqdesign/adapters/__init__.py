"""A model's surrogates, presented as BoTorch and GPyTorch models."""
