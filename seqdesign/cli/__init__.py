"""The ``seqdesign`` command."""
