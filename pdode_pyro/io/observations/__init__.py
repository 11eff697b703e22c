"""Counts, and whatever else was observed."""
