"""The Pyro model: priors, the likelihood of the counts and the guide."""
