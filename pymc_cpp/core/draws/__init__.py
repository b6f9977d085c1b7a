"""From solves at a few draws of the hyperparameters to all of them."""
