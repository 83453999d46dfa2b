"""Calling the user's expensive code."""
