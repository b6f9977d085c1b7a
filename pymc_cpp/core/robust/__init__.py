"""Weights and flags for the training rows: this package's extension, not the paper's method."""
