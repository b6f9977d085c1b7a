"""Designs with many groups: find their blocks, and eliminate those."""
