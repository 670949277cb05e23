"""Estimators for tables, in scikit-learn's manner. Each builds a GPyTorch model, and calls ``fit`` and the rest."""

from .classifier import GPClassifier
from .regressor import GPRegressor

__all__ = ["GPClassifier", "GPRegressor"]
