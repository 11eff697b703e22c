"""The ways to improve an estimate while the loading step is frozen."""
