"""The matrices of the Gaussian form, read off a model's expressions."""
