"""Estimators for tables, in scikit-learn's manner. Each builds a GPyTorch model, and calls ``fit`` and the rest."""

from .estimators import GPClassifier, GPRegressor

__all__ = ["GPClassifier", "GPRegressor"]
