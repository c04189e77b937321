"""Stored results: their records, writing, reading, and older formats."""
