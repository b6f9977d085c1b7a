"""Robust mode: one EM driver, and two models of what an error looks like."""
