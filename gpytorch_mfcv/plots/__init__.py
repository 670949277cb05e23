"""Plots of results, folds and rankings. Each takes ``ax=`` and returns it.

For a batch, ``batch=`` picks the member. For a multitask model, ``task=`` picks one task; by default
all are drawn together.
"""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError("gpytorch_mfcv.plots needs matplotlib: pip install 'gpytorch_mfcv[plots]'") from None

from .calibration import correlation, coverage, error_size, predictions, qq
from .classes import confusion, reliability
from .distances import error_by_distance
from .fold_maps import fold_map
from .maps import residual_map
from .overview import panel
from .profiles import criterion_profile, ranking
from .series import forecasts

__all__ = [
    "confusion",
    "correlation",
    "coverage",
    "criterion_profile",
    "error_by_distance",
    "error_size",
    "fold_map",
    "forecasts",
    "panel",
    "predictions",
    "qq",
    "ranking",
    "reliability",
    "residual_map",
]
