"""What is still uncertain, and which experiment would remove the most of it."""
