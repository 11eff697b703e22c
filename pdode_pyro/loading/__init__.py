"""Traffic loading, route equilibrium and their sensitivities. Nothing here imports torch."""
