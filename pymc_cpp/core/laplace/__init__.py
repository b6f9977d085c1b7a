"""The Gaussian approximation to the posterior of a linear predictor, under any likelihood."""
