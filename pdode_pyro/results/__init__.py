"""What a fit gives back: the estimate, its accuracy and its ArviZ groups. Nothing here imports torch."""
