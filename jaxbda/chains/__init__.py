"""Moves put together: the start, the kernel, warm-up and chains."""
