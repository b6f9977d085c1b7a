"""A PyMC model as expressions that the interpreter can evaluate at a fit's draws."""
