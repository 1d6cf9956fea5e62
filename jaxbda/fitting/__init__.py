"""`fit`, the driver that carries a run to its end, and the `Fit` that comes of it."""
