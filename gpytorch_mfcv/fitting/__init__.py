"""Fitting a model in one call: by likelihood, and then by cross-validation."""
