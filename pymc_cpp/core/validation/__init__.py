"""Choices that are made by leaving training rows out."""
