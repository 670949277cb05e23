"""New observations under an estimator's fit, on the scale of its model."""

from __future__ import annotations

import torch
from torch import Tensor

from ..fitted import Fitted
from ..held_out.categorical import Categorical
from ..held_out.joined import joined
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive
from ..routes.neighbors.rule import count_of
from ..runtime.precision import full_precision
from ..subjects import calibrated
from ..subjects.base import Subject
from ..subjects.choice import subject_of

PREDICTED_AT_ONCE = 4000  # on the exact route
NEIGHBORS_AT_ONCE = 10_000_000


@full_precision
@torch.no_grad()
def observations_at(fitted: Fitted, x: Tensor) -> Predictive:
    subject = subject_of(fitted)
    step = PREDICTED_AT_ONCE
    if subject.neighbors is not None:
        step = max(1, NEIGHBORS_AT_ONCE // count_of(subject.neighbors))
    elif subject.inducing is not None:  # then a new row takes about as much memory as a training row
        step = max(step, fitted.model.train_targets.shape[-1] // 4)
    places = torch.arange(len(x), device=x.device).split(step)
    return joined([_of_some(subject, x[rows]) for rows in places], places)


def _of_some(subject: Subject, x: Tensor) -> Predictive:
    if subject.is_dirichlet and subject.calibration is None:
        return Categorical.of_regressions(*calibrated.moments_of(subject.predict(x, False, {})))
    prediction = calibrated.predict(subject, x, True, {})
    return prediction if isinstance(prediction, Predictive) else Normal(*calibrated.moments_of(prediction))
