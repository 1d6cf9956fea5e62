"""The block move: many subjects redrawn at once."""
