"""The outer loop and the estimation methods that plug into it."""
