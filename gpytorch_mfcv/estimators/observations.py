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

PREDICTED_AT_ONCE = 4000  # The exact route predicts this many rows at a time.
NUMBERS_AT_ONCE = 15_000_000  # The other routes hold at most this many neighbours or features at a time.


@full_precision
@torch.no_grad()
def observations_at(fitted: Fitted, x: Tensor) -> Predictive:
    subject = subject_of(fitted)
    width = subject.inducing if subject.neighbors is None else count_of(subject.neighbors)
    members = fitted.model.train_targets.shape[:-1].numel()
    step = PREDICTED_AT_ONCE if width is None else max(1, NUMBERS_AT_ONCE // (members * width))
    chunks = torch.arange(len(x), device=x.device).split(step)
    return joined([_of_some(subject, x[rows]) for rows in chunks], chunks)


def _of_some(subject: Subject, x: Tensor) -> Predictive:
    if subject.is_dirichlet and subject.calibration is None:
        return Categorical.of_regressions(*calibrated.moments_of(subject.predict(x, False, {})))
    prediction = calibrated.predict(subject, x, True, {})
    return prediction if isinstance(prediction, Predictive) else Normal(*calibrated.moments_of(prediction))
