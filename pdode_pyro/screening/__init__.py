"""Faulty days and counters, and what the counters can see."""
