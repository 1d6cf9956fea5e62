"""New parameters together with a whole new path, by particle MCMC."""
