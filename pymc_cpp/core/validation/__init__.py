"""Scores and choices that come from leaving training rows out."""
