"""Find the link and the linear predictor of a likelihood that is not additive noise."""
