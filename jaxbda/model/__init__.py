"""What the user declares, checked and compiled into a few arrays."""
