"""Exact multiple-fold cross-validation for GPyTorch, from one factorisation of the covariance."""

from .cross_validation import cross_validate, fold_residuals
from .folds.coordinates import earth_coordinates
from .folds.folds import Folds
from .loss import MultiFoldCVLoss
from .migration import format_1 as _format_1
from .migration import names as _names
from .models.rescaling import rescale
from .prediction import predict, trend_coefficients
from .results.result import CVResult
from .results.summary import Summary
from .routes.neighbors.rule import Informative

__all__ = [
    "CVResult",
    "Folds",
    "Informative",
    "MultiFoldCVLoss",
    "Summary",
    "cross_validate",
    "earth_coordinates",
    "fold_residuals",
    "predict",
    "rescale",
    "trend_coefficients",
]

_format_1.register_names()
_names.register(_names.MOVED_SINCE_FORMAT_2)
