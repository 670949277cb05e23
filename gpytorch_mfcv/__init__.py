"""Exact multiple-fold cross-validation for GPyTorch, from one factorisation of the covariance."""

from ._support.storage import format_1 as _format_1
from .aliases import ArrayLike, CoordinatesLike, CriterionName, FoldsLike, InputsLike, LabelsLike, Length, TrendLike
from .approximate.neighbors.neighborhoods import Informative, Neighbors
from .cross_validation import cross_validate, fold_residuals, rescale
from .exact.kriging import Coefficients
from .fitted import Fitted, fit
from .folds.coordinates import earth_coordinates
from .folds.folds import Folds
from .loss import MultiFoldCVLoss
from .prediction import predict, trend_coefficients
from .results.comparing import compare
from .results.comparison import Comparison
from .results.marginals import Marginals
from .results.ranking import Ranking
from .results.result import Criterion, CVResult
from .results.scores.table import Table as _Table
from .results.scores.verdict import ChiSquare
from .results.summary import Summary

__version__ = "0.6.0"

__all__ = [
    "CVResult",
    "ChiSquare",
    "Coefficients",
    "Comparison",
    "Fitted",
    "Folds",
    "Informative",
    "Marginals",
    "MultiFoldCVLoss",
    "Ranking",
    "Summary",
    "compare",
    "cross_validate",
    "earth_coordinates",
    "fit",
    "fold_residuals",
    "predict",
    "rescale",
    "trend_coefficients",
    # Aliases, for annotations.
    "ArrayLike",
    "CoordinatesLike",
    "Criterion",
    "CriterionName",
    "FoldsLike",
    "InputsLike",
    "LabelsLike",
    "Length",
    "Neighbors",
    "TrendLike",
]

_format_1.register_names(CVResult, ChiSquare, Coefficients, Comparison, Summary, _Table)
