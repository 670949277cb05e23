"""Figures, baselines, standard errors and tests."""
