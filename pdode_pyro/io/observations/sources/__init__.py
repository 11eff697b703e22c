"""Turning counts, totals, matches and trip samples."""
