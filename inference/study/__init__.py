"""What the study scripts share: cases, fits, the store of results, and tables."""
