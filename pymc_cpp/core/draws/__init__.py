"""From solves at some draws of the hyperparameters to results at all of them."""
