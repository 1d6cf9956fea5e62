"""Warm-up: how each move is tuned, what it costs, and how the work is shared out. None of it can change the target."""
