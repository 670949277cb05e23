"""Refits: each fold is predicted by a copy of the model that was fitted without it."""
