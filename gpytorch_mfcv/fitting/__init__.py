"""Fitting a copy of a model to each fold's training rows."""
