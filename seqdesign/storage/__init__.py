"""The campaign file, below the meaning of what it holds."""
