"""All that knows of XLA: compiled programs, and arrays, random numbers and loops that compile well.

It knows nothing of Markov chains.
"""
