"""How much too small the errors are because fitted parameters have seen the held-out rows."""

from __future__ import annotations

import math

import numpy as np

from ..held_out.record import HeldOut
from ..indexing.layout import Layout
from ..indexing.training import training_sizes
from .spread import independent_share

# Each fitted parameter lowers the logarithm of the RMSE by this gain, divided by the number of independent training
# values. The gain was measured on the real tables of the benchmark suite "optimism". A level and an overall scale gain
# next to nothing.
GAIN_PER_PARAMETER, HARMLESS_PARAMETERS = 1.2, 2
# In forecasts a parameter gains this many times as much, because it has seen the whole future and not only its own
# fold. Without this factor, the benchmark suite "rivals" finds refits clearly worse in 7% of draws.
FORESIGHT = 1.5
LEAST_OPTIMISM = 0.02  # A smaller optimism is worth neither a refit nor a sentence.
MOST_OPTIMISM = 0.3  # A larger one has not been measured.


def information_share(held: HeldOut) -> float:
    """Give the information in a row as a share of that in an independent row. It is small if rows repeat a site.

    It is read from how much the errors go together. Those of forecasts also do so because of their horizon, so there
    each date counts in full.
    """
    folds = held.folds
    least = float(folds.dates.max() + 1) / folds.n if folds.is_forecast else 0.0
    return least if least == 1 else max(least, independent_share(held.on_model_scale))


def optimism(held: HeldOut) -> float:
    """Estimate the share by which the RMSE is smaller than that of refits."""
    parameters = (held.fitted_parameters or 0) - HARMLESS_PARAMETERS
    if parameters <= 0:
        return 0.0
    _, typical = training_values(held.layout)
    gain = GAIN_PER_PARAMETER * (FORESIGHT if held.folds.is_forecast else 1)
    return -math.expm1(-gain * parameters / (typical * information_share(held)))


def needs_refit(held: HeldOut, is_fine_tuned: bool) -> bool:
    """Say whether only refits give the honest errors of a fit, whose errors at its fitted values are these."""
    return is_fine_tuned or optimism(held) >= LEAST_OPTIMISM


def training_values(layout: Layout) -> tuple[np.ndarray, float]:
    """Count the values that each fold trains on, and give a typical count.

    Small training sets weigh most in the typical count, since they gain most from what the hyperparameters have seen.
    """
    is_scored = layout.sizes > 0
    known = training_sizes(layout)[is_scored]
    return known, layout.count / (layout.sizes[is_scored] / np.maximum(known, 1)).sum()
