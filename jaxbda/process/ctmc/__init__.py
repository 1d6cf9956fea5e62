"""One continuous-time Markov chain with piecewise constant rates. Knows nothing of epidemics."""
