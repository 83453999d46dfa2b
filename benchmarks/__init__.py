"""Seeded studies that write the tables in docs/benchmarks.md."""
