"""Low-level storage of the campaign file: its tables, transactions and locks."""
