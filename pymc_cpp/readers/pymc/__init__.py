"""Read the Gaussian form of a PyMC model from its graph."""
