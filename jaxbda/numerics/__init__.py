"""Arrays, random numbers and loops, in forms that XLA compiles well. Knows nothing of Markov chains."""
