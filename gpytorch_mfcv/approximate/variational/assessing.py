"""The whole route: read the model, fit q to all rows, take each fold out, and find the baseline."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cache, partial

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch import Tensor

from ..._support.host import to_numpy
from ..._support.problems import Problem, warn
from ...exact.methods import exact
from ...exact.system import System
from ...folds.batches import Layout, layout_of
from ...folds.cells import Cells
from ...folds.fold_rows import FoldRows
from ...held_out.conversions import in_units
from ...held_out.dependence import Dependence
from ...held_out.predictive import Predictive
from ...held_out.record import HeldOut, Measure, Provenance, Route
from ...models.observations import Observations
from .elbo import Elbo
from .inputs import VariationalInputs
from .latent import Features, Normals
from .likelihood import RowLikelihood, unvalidated
from .predictive import predictive_of
from .removal import FullFit, HeldOutLatent, fit_all_rows, hold_out_latent

POINTS = 17
ROUNDS = 3
LEAST_LOG_DENSITY = -1e9

FAR = 0.25  # The user's q is far from the optimal one beyond this many standard deviations.
# The user's family of q is flagged if it changes the log width of the intervals by this much from a full covariance.
MOST_CHANGE = 0.1
MOST_ROWS = 1000  # Two q are scored on about this many rows.
ASSESSED = (
    "Assessed: the model at its present hyperparameters and inducing points, with the variational distribution q of "
    "full covariance that maximises the ELBO in each fold."
)


def constant_means(likelihood: RowLikelihood, folds: FoldRows, layout: Layout) -> Tensor | None:
    """Compute the mean of each scored observation at its fold's constant f, if the likelihood gives one.

    All folds are judged on one grid, which starts around the rows' own best f and closes in on their optima.
    """
    latent = likelihood.latent_targets()
    low, high = latent.min().item(), latent.max().item()
    margin = max(high - low, 5.0)
    low, high = low - margin, high + margin
    for _ in range(ROUNDS):
        grid = np.linspace(low, high, POINTS)
        best, heights = _best_on(grid, likelihood, folds)
        low, high = grid[best.min() - 1], grid[best.max() + 1]
    before, top, after = heights
    # The top of a parabola through the three best points refines the grid.
    curvature = np.minimum(before - 2 * top + after, -1e-300)
    offset = (0.5 * (before - after) / curvature).clip(-1, 1)
    f = layout.tensor(grid[best] + offset * (grid[1] - grid[0]))[layout.owner]
    with suppress(NotImplementedError):
        return likelihood.law(f, layout.cell).mean
    return None


def _best_on(grid: np.ndarray, likelihood: RowLikelihood, folds: FoldRows) -> tuple[np.ndarray, np.ndarray]:
    """Find each fold's best inner point, and its log likelihood before, at and after that."""
    totals = np.empty((len(folds), len(grid)))
    for i, f in enumerate(grid):
        terms = likelihood.log_prob(torch.full_like(likelihood.target, f), slice(None))
        terms = terms.nan_to_num(-torch.inf).clamp_min(LEAST_LOG_DENSITY)
        totals[:, i] = folds.training_sums(to_numpy(terms)[:, None])[:, 0]
    best = totals.argmax(1).clip(1, len(grid) - 2)
    return best, np.take_along_axis(totals, best[:, None] + np.arange(-1, 2), 1).T


def assess(inputs: VariationalInputs, folds: FoldRows, provenance: Provenance) -> HeldOut:
    """Predict each fold by the optimal q without it, at the model's present hyperparameters."""
    layout = layout_of(folds, Cells(folds.n), inputs.target.device)
    features, own, family = inputs.features
    likelihood = inputs.row_likelihood
    with unvalidated():
        elbo = Elbo(features, likelihood)
        full = fit_all_rows(elbo)
        held_out = hold_out_latent(elbo, full, layout, family)
        predictive = predictive_of(likelihood, held_out.marginals, layout.cell, inputs.dtype)
        distance = distance_between(own, full.marginals, family.is_full)
        problems = _on_convergence(full, held_out.unconverged, folds)
        arguments = ", ".join(inputs.arguments)
        problems += _on_family(held_out, full, arguments)
        problems += _on_training(distance, own, full, likelihood, arguments)
    measure = partial(
        dependence_of_pseudo_data, features, full.pseudo_data.precision, likelihood.noise is not None, folds
    )
    compared = "Your own q" if family.is_full else "The mean of your own q"
    note = f"{ASSESSED} {compared} is {distance:.2f} standard deviations from that."
    route = Route("variational", (note, *likelihood.notes), tuple(problems))
    return record_of(inputs, folds, predictive, route, provenance, cache(measure))


def record_of(
    inputs: VariationalInputs,
    folds: FoldRows,
    predictive: Predictive,
    route: Route,
    provenance: Provenance,
    measure: Measure,
) -> HeldOut:
    """Add the baseline, and turn to the user's units. The series of the provenance is in the model's."""
    constant = None
    if inputs.row_likelihood.needs_constant:
        with unvalidated():
            layout = layout_of(folds, Cells(folds.n), inputs.target.device)
            constant = constant_means(inputs.row_likelihood, folds, layout)
    constant = None if constant is None else constant.to(inputs.dtype)
    held = HeldOut.of_rows(folds, predictive, route, provenance, measure, constant)
    units = inputs.units_at(inputs.model_inputs[0])
    return held if units is None else in_units(held, *(x.to(inputs.dtype) for x in units))


def distance_between(own: Normals, optimal: Normals, with_spread: bool) -> float:
    """Measure the root mean square distance. A q that cannot have a full covariance is judged by its mean alone."""
    squares = (own.mean - optimal.mean).square()
    if with_spread:
        squares += (own.variance.clamp_min(0).sqrt() - optimal.variance.sqrt()).square()
    return (squares / optimal.variance.clamp_min(1e-30)).mean().sqrt().item()


def _on_training(
    distance: float, own: Normals, full: FullFit, likelihood: RowLikelihood, arguments: str
) -> list[Problem]:
    if not distance > FAR:
        return []
    stride = math.ceil(len(own.mean) / MOST_ROWS)
    rows = torch.arange(0, len(own.mean), stride, device=own.mean.device)

    def score(q: Normals) -> Tensor:
        return predictive_of(likelihood, q.take(rows), rows, torch.float64).log_density().mean()

    loss = (score(full.marginals) - score(own)).item()
    kind = "other objective" if loss < -0.01 else "untrained q"
    return [Problem(kind, {"distance": distance, "loss": loss, "arguments": arguments})]


def _on_family(held_out: HeldOutLatent, full: FullFit, arguments: str) -> list[Problem]:
    """Report a family of q that changes the intervals. Their width includes the noise, or its Gaussian equivalent."""
    if held_out.own_variance is None:
        return []
    noise = 1 / full.pseudo_data.precision.clamp_min(0).mean().clamp_min(1e-12)
    changes = ((held_out.own_variance + noise) / (held_out.marginals.variance + noise)).log() / 2
    if not changes.square().mean().sqrt() > MOST_CHANGE:
        return []
    typical, least = changes.mean().exp().item(), changes.min().exp().item()
    return [Problem("restricted q", {"typical": typical, "least": least, "arguments": arguments})]


def _on_convergence(full: FullFit, unconverged: list[int], folds: FoldRows) -> list[Problem]:
    names = [folds.names(unconverged)] if unconverged else []
    if not full.converged:
        names.append("the fit to all rows")
    if not names:
        return []
    problem = Problem("unsettled q", where=", and ".join(names))
    warn(problem.finding().sentences())
    return [problem]


def dependence_of_pseudo_data(
    features: Features, precision: Tensor, is_gaussian: bool, folds: FoldRows
) -> Dependence | None:
    """Measure the dependence of a Gaussian model of the same features, with the noise of the pseudo-observations."""
    if not is_gaussian:
        precision = precision.clamp_min(0).mean().clamp_min(1e-12)
    noise = DiagLinearOperator(features.unexplained + 1 / precision)
    normal = MultivariateNormal(features.prior_mean, LowRankRootLinearOperator(features.root) + noise)
    with torch.no_grad():
        dependence = exact(System.of(Observations(normal, features.prior_mean), None, ()), folds).dependence
    return dependence if is_gaussian or dependence is None else dependence.for_other_errors()
