"""The members of an ensemble as one Gaussian, with the mean and the covariance of their equal mixture."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from .base import Predictions, Unavailable
from .tabulated import Tabulated, from_folds

LIMITATION = "for a mixture: use the variances and the tests of each fold, or the result of its members"


def mixture(held: Predictions, dim: Any) -> Predictions:
    count = len(held.batch)
    if isinstance(dim, bool) or not isinstance(dim, int | np.integer) or not -count <= dim < count:
        raise ValueError(f"dim={dim!r} is not among the result's batch dimensions, {tuple(held.batch)}")
    dim, layout = int(dim) % count, held.layout
    target, means = held.target.select(dim, 0), held.target - held.residuals
    if (held.target - target.unsqueeze(dim)).abs().max() > 100 * torch.finfo(target.dtype).eps * target.abs().max():
        raise ValueError(f"the members along dim {dim} have different targets, so they are outputs, not an ensemble")
    mean = means.mean(dim)
    apart = means - mean.unsqueeze(dim)
    latent = None
    with suppress(Unavailable):
        latent = (held.latent_variance() + apart.square()).mean(dim)

    if layout.sizes.max() == 1:  # as below, without a loop over what may be a million folds
        residuals, variance = target - mean, (held.variance + apart.square()).mean(dim)
        numbers = {"target": target, "residuals": residuals, "variance": variance}
        numbers["fold_quadratic"] = layout.sum_by_fold(residuals.square() / variance)
        numbers["fold_logdet"] = layout.sum_by_fold(variance.log())
        return Tabulated(
            held.folds, held.cells, numbers | ({} if latent is None else {"latent_variance": latent}), LIMITATION
        )
    parts = {}
    for j in np.flatnonzero(layout.sizes).tolist():
        values = layout.values_of(j)
        covariance = (held.fold_covariance(j) + apart[..., values, None] * apart[..., None, values]).mean(dim)
        parts[j] = (mean[..., values], covariance, None if latent is None else latent[..., values])
    return from_folds(held.folds, layout, target, parts, LIMITATION)
