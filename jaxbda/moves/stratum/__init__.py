"""The stratum move: one stratum's whole epidemic redrawn, given all the others'."""
