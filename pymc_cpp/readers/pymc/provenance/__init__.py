"""Which training data a fit's draws came from."""
