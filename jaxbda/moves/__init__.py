"""Markov moves, one a file. Each leaves the exact posterior unchanged."""
