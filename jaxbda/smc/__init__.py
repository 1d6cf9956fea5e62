"""Particle filters on the counts, and the linear-noise approximation that guides them and is never the target."""
