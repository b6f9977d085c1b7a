"""Robust mode: find the wrong rows, and weight the others. Start at `driver`."""
