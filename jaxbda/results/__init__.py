"""What a run returns, and what can be worked out from it."""
