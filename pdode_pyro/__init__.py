"""Probabilistic dynamic origin-destination demand estimation."""
