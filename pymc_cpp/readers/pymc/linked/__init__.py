"""Read a likelihood that is tied to a linear predictor by a link."""
