"""The linear-noise approximation. It shapes proposals and starting values, and never the target."""
