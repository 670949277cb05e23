"""Held-out predictions: their record, their distributions, and the criteria that score them."""
