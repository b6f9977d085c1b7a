"""Gaussian conditioning: on a dense design, a kernel or a block-sparse one, and at many draws."""
