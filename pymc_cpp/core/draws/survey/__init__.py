"""Estimate quantities at all draws from a growing sample of them, with a held-out check."""
