"""Exact multiple-fold cross-validation for GPyTorch, from one factorisation of the covariance."""

from .folds.folds import Folds
from .loss import MultiFoldCVLoss
from .prediction import predict, trend_coefficients
from .result import CVResult
from .scaling import rescale
from .validation import cross_validate, fold_residuals

__all__ = [
    "CVResult",
    "Folds",
    "MultiFoldCVLoss",
    "cross_validate",
    "fold_residuals",
    "predict",
    "rescale",
    "trend_coefficients",
]
