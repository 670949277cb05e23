"""Fitting a model again without each fold."""
