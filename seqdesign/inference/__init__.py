"""What the results say about a model: posteriors of its parameters, and fitted surrogates."""
