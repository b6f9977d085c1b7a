"""Any PyMC model with a log-likelihood for each row: its rows, and its refits without some."""
