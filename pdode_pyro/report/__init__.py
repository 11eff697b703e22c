"""report.html: a verdict on a fit, and the plots behind it. Nothing here imports torch."""
