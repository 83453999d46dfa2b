"""The runs that try to refute an answer before it is trusted. See ``ordered.py`` for the list."""
