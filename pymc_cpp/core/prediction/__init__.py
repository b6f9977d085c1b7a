"""Predictions, predictive draws, intervals and scores for new rows."""
