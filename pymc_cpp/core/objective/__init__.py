"""The divergences, the objective that they add up to, and its global minimiser."""
