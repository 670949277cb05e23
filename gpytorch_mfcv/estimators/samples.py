"""Joint samples of new observations: those of the Gaussian model, sent through any calibration row by row."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import memory
from .._support.precision import full_precision
from ..exact.algebra.triangular import cholesky
from ..fitted import Fitted
from ..fitting.choice import subject_of
from ..held_out.normal import Normal
from ..models.kernels.terms import dense
from ..models.keywords import check_positive


@full_precision
@torch.no_grad()
def joint_samples(fitted: Fitted, x: Tensor, count: int, random: np.random.RandomState) -> Tensor:
    """Draw samples on the model's own scale, ``(count, rows)``."""
    check_positive(count, "n_samples", 1000)
    subject = subject_of(fitted)
    if subject.neighbors is not None:
        raise ValueError(
            "sample_y needs the joint distribution of the rows, but this estimator predicts each on its own, from "
            f"neighbors={subject.neighbors}: fit it with neighbors=None, to fewer rows if need be"
        )
    what = f"drawing {count:,} joint samples of {len(x):,} rows"
    memory.require(x, len(x) * (len(x) + count), what, "ask for fewer rows or samples at a time", 4)
    joint: Any = subject.predict(x, True, {})
    covariance = dense(joint.lazy_covariance_matrix)
    factor = cholesky(covariance, "the covariance of the new observations", relative=True)
    errors = x.new_tensor(random.standard_normal((count, len(x)))) @ factor.mT
    if subject.calibration is None:
        return joint.mean + errors
    margins = Normal(joint.mean, covariance.diagonal())
    calibrated: Any = subject.calibration.applied(margins, subject.input_columns(x))
    return calibrated.at_residuals(errors / margins.variance.sqrt())
