"""Markov moves, one to a file or a folder. Each has the shape in `base.py`, and leaves the posterior unchanged."""
