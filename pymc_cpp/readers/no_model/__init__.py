"""Read a linear regression from its draws alone."""
