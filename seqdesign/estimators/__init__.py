"""The methods behind ``seqdesign.estimate``, one to a file."""
