"""Held-out predictions: what every route yields, and all that a result knows."""
