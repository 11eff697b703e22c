"""OD matrices, as a prior or as the demand of a simulation."""
