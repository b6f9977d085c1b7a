"""Draws of all parameters given the rows that are kept, for the robust posterior."""
