"""The ask-and-tell loop, its stop rules and its file."""
