"""The latent Gaussian model that every reader returns, and its likelihoods."""
