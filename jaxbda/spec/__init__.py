"""What the user writes, and the checks on it."""
