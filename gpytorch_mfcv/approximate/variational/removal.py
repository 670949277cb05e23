"""The held-out marginals of f, from the optimal q without each fold.

Removing a fold's pseudo-observations from the fit on all rows is the closed form of the exact route. It is exact for
Gaussian noise. Otherwise those of the other rows move too, so the fold is iterated from there. Among many small folds
most hardly move: they are iterated from the one that moves most, until that no longer changes anything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ..._support.memory import chunk_length
from ..._support.progress import bar
from ...exact.algebra.triangular import identity_like
from ...folds.batches import Layout
from ...folds.bucket import Bucket
from .elbo import MEMORY, Elbo, Posterior, PseudoData
from .latent import Family, Normals
from .likelihood import Expected

# The fit on all rows, and that of a fold, end at a step of this many standard deviations of a marginal.
FULL_TOLERANCE, FOLD_TOLERANCE = 1e-4, 2e-3
# A fold is not iterated if the closed form is expected to be off by less than this, in the same units.
NEGLIGIBLE = 0.01
FEW_FOLDS = 32  # Up to this many folds are all iterated.


class FullFit(NamedTuple):
    """The optimal q on all rows.

    Attributes:
        slope: The derivative ∂E/∂m of each row, which is ν − τ m.
    """

    natural: Tensor
    marginals: Normals
    pseudo_data: PseudoData
    slope: Tensor
    converged: bool


class HeldOutLatent(NamedTuple):
    """The marginal of each scored value, its variance if q is not full, and the folds that did not converge."""

    marginals: Normals
    own_variance: Tensor | None
    unconverged: list[int]


def fit_all_rows(elbo: Elbo) -> FullFit:
    """Find the optimal q on all rows. The user's q is no start for that, as it is seldom near its optimum."""
    natural, converged = elbo.maximise_on_all_rows(FULL_TOLERANCE)
    marginals = elbo.marginals(natural).take(0)
    chunks = [elbo.likelihood.expected(marginals.take(rows), rows) for rows, _ in elbo.chunks(1)]
    expected = Expected(*map(torch.cat, zip(*chunks, strict=True)))
    if not all(x.isfinite().all() for x in expected):
        raise ValueError(
            f"the expected log likelihood under {elbo.likelihood.name} is not finite: check its parameters, its "
            "keywords, and that the model's mean and outputscale suit the targets"
        )
    pseudo_data = PseudoData.of(expected, marginals.mean, elbo.features)
    return FullFit(natural, marginals, pseudo_data, expected.by_mean, bool(converged))


def hold_out_latent(elbo: Elbo, full: FullFit, layout: Layout, family: Family) -> HeldOutLatent:
    """Compute the held-out mean and variance of f, by maximising the ELBO again without each fold.

    Of many folds, those that move most are iterated first. The rest keep their closed-form values once iterating no
    longer changes them.
    """
    own = None if family.is_full else elbo.marginals(full.natural, family).take(0).take(layout.cell)
    waiting = np.flatnonzero(layout.sizes)
    if len(waiting) <= FEW_FOLDS:
        marginals = full.marginals.take(layout.cell)
        shifts = np.full(len(layout.sizes), np.inf)
    else:
        marginals, shifts = _without_pseudo_data(elbo, full, layout)
        waiting = waiting[np.argsort(-shifts[waiting], kind="stable")]
    # A likelihood that is not log-concave has several optima, and the one nearest the full fit has seen the fold.
    is_concave = bool(full.pseudo_data.precision.min() >= -1e-9 * full.pseudo_data.precision.max())
    count, width = elbo.features.root.shape
    size = min(FEW_FOLDS, chunk_length(elbo.features.root, max(count // 4, MEMORY * width**2), 16, 8))
    unconverged = []
    # Each ratio is the change that iterating made to a fold, over the shift of the closed form.
    ratios: list[float] = []
    with bar(len(waiting), "Folds", "fold") as steps:
        for start in range(0, len(waiting), size):
            folds = waiting[start : start + size]
            if len(ratios) >= FEW_FOLDS and np.max(ratios[-FEW_FOLDS:]) * shifts[folds[0]] < NEGLIGIBLE:
                steps.update(len(waiting) - start)
                break
            trains = _training_flags(layout, folds)
            first = elbo.from_pseudo_data(full.pseudo_data, trains) if is_concave else elbo.fresh_start(trains)
            natural, converged = elbo.maximise(first, trains, FOLD_TOLERANCE)
            changes = _replace(marginals, elbo.marginals(natural), layout, folds)
            if own is not None:
                _replace(own, elbo.marginals(natural, family), layout, folds)
            with np.errstate(invalid="ignore", divide="ignore"):
                beyond_tolerance = np.maximum(changes - FOLD_TOLERANCE, 0)
                ratios += np.nan_to_num(beyond_tolerance / shifts[folds], nan=0).tolist()
            unconverged += folds[~to_numpy(converged)].tolist()
            steps.update(len(folds))
    return HeldOutLatent(marginals, None if own is None else own.variance, sorted(unconverged))


def _training_flags(layout: Layout, folds: np.ndarray) -> Tensor:
    flags = np.ones((len(folds), layout.cells.count), dtype=bool)
    for removed in (layout.scored.take(folds), layout.buffers.take(folds)):
        flags[removed.owners, removed.values] = False
    return layout.tensor(flags)


def _replace(marginals: Normals, by_fold: Normals, layout: Layout, folds: np.ndarray) -> np.ndarray:
    """Write what some folds score into ``marginals``, and return the largest change in each fold."""
    scored = layout.scored.take(folds)
    owners = layout.tensor(scored.owners)
    rows = layout.tensor(scored.values)
    values = layout.tensor(layout.value_numbers[layout.scored.span(folds)])
    new = by_fold.take((owners, rows))
    changes = _distance(marginals.take(values), new)
    marginals.mean[values] = new.mean
    marginals.variance[values] = new.variance
    return np.maximum.reduceat(to_numpy(changes), scored.starts[:-1])


def _distance(old: Normals, new: Normals) -> Tensor:
    """Measure a change in standard deviations. It is infinite where either marginal is not a distribution."""
    of_mean = (new.mean - old.mean).abs() / new.variance.sqrt()
    of_variance = (new.variance / old.variance).log().abs() / 2
    return torch.maximum(of_mean, of_variance).nan_to_num(torch.inf, torch.inf)


def _without_pseudo_data(elbo: Elbo, full: FullFit, layout: Layout) -> tuple[Normals, np.ndarray]:
    """Apply the closed form to every scored value, and measure how far it moves the rows that each fold removes."""
    white = elbo.features.root @ Posterior.of(full.natural).whitener[0].mT
    shifts = white.new_zeros(len(layout.sizes))
    parts = []
    entries = []
    for bucket in layout.buckets():
        length = chunk_length(white, bucket.size * white.shape[-1], 4, 6)
        for start in range(0, len(bucket.folds), length):
            some = bucket[start : start + length]
            old = full.marginals.take(some.index)
            shift, variance = _remove(white, full, some)
            new = Normals(old.mean + shift, variance + elbo.features.unexplained[some.index])
            shifts[some.folds] = some.masked(_distance(old, new).unsqueeze(-1)).amax((-2, -1))
            parts.append(torch.stack(new, -1)[:, : some.scored])
            entries.append(some.entries)
    return Normals(*(x.clone() for x in layout.collect(parts, entries).unbind(-1))), to_numpy(shifts)


def _remove(white: Tensor, full: FullFit, bucket: Bucket) -> tuple[Tensor, Tensor]:
    """Give the shift of the mean and the new variance of each fold's rows, once the fold is removed.

    With B a fold's rows of A S^½, their covariance becomes C = B (I − Bᵀ τ B)⁻¹ Bᵀ, and their mean moves by −C ∂E/∂m.
    The smaller of the two equal systems is solved.
    """
    rows = bucket.masked(white[bucket.index])
    precision = full.pseudo_data.precision[bucket.index].unsqueeze(-1)
    slope = full.slope[bucket.index].unsqueeze(-1)
    if bucket.size <= white.shape[-1]:
        gram = rows @ rows.mT
        covariance = torch.linalg.solve_ex(identity_like(gram) - gram * precision.mT, gram).result
        return -(covariance @ slope).squeeze(-1), covariance.diagonal(dim1=-2, dim2=-1)
    removed = rows.mT @ (precision * rows)
    solved = torch.linalg.solve_ex(identity_like(removed) - removed, rows.mT).result
    return -(rows @ (solved @ slope)).squeeze(-1), (rows * solved.mT).sum(-1)
