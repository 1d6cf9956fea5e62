"""NumPyro distributions, made fit to be priors: the support and the density become those of the draws.

`vetting.vetted` is the way in. It takes a prior apart (`parts`) and works out where its draws fall (`support`, `sets`).
It then refuses the prior, returns it as it was, or returns it mended (`mending`, `truncation`, `packing`).
"""
