"""The padded event table: its counts, its density and its simulation."""
