"""Read a latent Gaussian model from the graph of a PyMC model."""
