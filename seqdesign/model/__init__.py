"""The ``Model`` that a user declares, conditions and fixes."""
