"""Evaluate PyTensor graphs in NumPy. Nothing here knows of CPP."""
