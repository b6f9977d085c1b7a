"""A PyMC model's own variables and density, for the robust posterior."""
