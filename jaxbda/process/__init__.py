"""A model as the algorithms read it: a few arrays, the paths that it can take, and their density."""
