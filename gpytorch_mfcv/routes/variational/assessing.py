"""The whole route: read the model, fit q to all rows, take each fold out, and say what was assessed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch import Tensor

from ...held_out.dependence import Dependence
from ...indexing.cells import Cells
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import layout_of
from ...models.observations import Observations
from ...runtime.advice import warn
from ...runtime.problems import Problem
from ...structures.system import System
from ..base import Predictions
from ..exact.methods import exact
from .constant import constant_means
from .from_sites import FromSites
from .inputs import VariationalInputs
from .latent import Features, Normals
from .likelihood import RowLikelihood, unvalidated
from .predictive import predictive_of
from .removal import FullFit, HeldOutLatent, fit_all_rows, hold_out_latent
from .sites import Elbo

FAR = 0.25  # standard deviations, between the user's q and the optimal one
MOST_CHANGE = 0.1  # in the logarithm of the width of an interval, between the user's family of q and a full covariance
MOST_ROWS = 1000  # on which two q are scored
ASSESSED = (
    "Assessed: the model at its present hyperparameters and inducing points, with the variational distribution q of "
    "full covariance that maximises the ELBO in each fold."
)


class Assessment(NamedTuple):
    """With the targets of all rows."""

    predictions: Predictions
    series: Tensor


def assess(inputs: VariationalInputs, folds: FoldRows) -> Assessment:
    layout = layout_of(folds, Cells(folds.n), inputs.target.device)
    features, own, family = inputs.features()
    likelihood = inputs.row_likelihood(own)
    with unvalidated():
        elbo = Elbo(features, likelihood)
        full = fit_all_rows(elbo)
        held_out = hold_out_latent(elbo, full, layout, family)
        numbers = numbers_of(likelihood, held_out.marginals, layout.cell)
        distance = distance_between(own, full.marginals, family.is_full)
        problems = _on_convergence(full, held_out.unconverged, folds)
        problems += _on_family(held_out, full, inputs.arguments) + _on_training(
            distance, own, full, likelihood, inputs.arguments
        )
    measure = partial(dependence_of_sites, features, full.sites.precision, likelihood.noise is not None, folds)
    assessment = assessment_of(inputs, likelihood, folds, numbers, measure)
    predictions = assessment.predictions
    compared = "Your own q" if family.is_full else "The mean of your own q"
    predictions.notes = (f"{ASSESSED} {compared} is {distance:.2f} standard deviations from that.", *predictions.notes)
    predictions.problems = tuple(problems)
    return assessment


def numbers_of(likelihood: RowLikelihood, latent: Normals, rows: Tensor) -> dict[str, Tensor]:
    """Those that :class:`FromSites` holds, from the held-out function at some rows."""
    predictive = predictive_of(likelihood, latent, rows)
    numbers = {
        "target": likelihood.target[rows],
        "mean": predictive.mean,
        "variance": predictive.variance,
        "latent_mean": latent.mean,
        "latent_variance": latent.variance,
        "log_scores": predictive.log_density,
        "quantile_residuals": predictive.quantile_residual,
    }
    return numbers | ({"probabilities": predictive.probabilities} if predictive.probabilities.shape[-1] else {})


def assessment_of(
    inputs: VariationalInputs,
    likelihood: RowLikelihood,
    folds: FoldRows,
    numbers: dict[str, Tensor],
    measure: Callable[[], Dependence | None],
) -> Assessment:
    """With the baseline, and in the user's type and units."""
    if likelihood.needs_constant:
        with unvalidated():
            constant = constant_means(likelihood, folds, layout_of(folds, Cells(folds.n), inputs.target.device))
        numbers = numbers if constant is None else numbers | {"constant_mean": constant}
    numbers = {name: values.to(inputs.dtype) for name, values in numbers.items()}
    predictions = FromSites(folds, numbers, likelihood.family, likelihood.is_location, measure)
    series = likelihood.target
    if (units := inputs.units_at(inputs.model_inputs[0])) is not None:
        predictions = predictions.in_units(*units)
        series = units.shift + units.scale * series
    predictions.notes = (*likelihood.notes, *inputs.notes)
    return Assessment(predictions, series.to(inputs.dtype, copy=True))


def distance_between(own: Normals, optimal: Normals, with_spread: bool) -> float:
    """The root mean square over the rows. A q that cannot have a full covariance is judged by its mean alone."""
    squares = (own.mean - optimal.mean).square()
    if with_spread:
        squares += (own.variance.clamp_min(0).sqrt() - optimal.variance.sqrt()).square()
    return (squares / optimal.variance.clamp_min(1e-30)).mean().sqrt().item()


def _on_training(
    distance: float, own: Normals, full: FullFit, likelihood: RowLikelihood, arguments: str
) -> list[Problem]:
    if not distance > FAR:
        return []
    rows = torch.arange(0, len(own.mean), -(-len(own.mean) // MOST_ROWS), device=own.mean.device)
    scores = [
        predictive_of(likelihood, Normals(*(x[rows] for x in q)), rows).log_density.mean()
        for q in (own, full.marginals)
    ]
    kind = "other objective" if scores[0] > scores[1] + 0.01 else "untrained q"
    return [Problem(kind, {"distance": distance, "arguments": arguments})]


def _on_family(held_out: HeldOutLatent, full: FullFit, arguments: str) -> list[Problem]:
    """The width of an interval includes the noise or, if that is not Gaussian, what is as much information."""
    if held_out.own_variance is None:
        return []
    noise = 1 / full.sites.precision.clamp_min(0).mean().clamp_min(1e-12)
    changes = ((held_out.own_variance + noise) / (held_out.marginals.variance + noise)).log() / 2
    if not changes.square().mean().sqrt() > MOST_CHANGE:
        return []
    typical, least = changes.mean().exp().item(), changes.min().exp().item()
    return [Problem("restricted q", {"typical": typical, "least": least, "arguments": arguments})]


def _on_convergence(full: FullFit, unconverged: list[int], folds: FoldRows) -> list[Problem]:
    names = [folds.names(unconverged)] * bool(unconverged) + ["the fit to all rows"] * (not full.converged)
    if not names:
        return []
    problem = Problem("unsettled q", where=", and ".join(names))
    warn(problem.finding().sentences())
    return [problem]


def dependence_of_sites(features: Features, precision: Tensor, is_gaussian: bool, folds: FoldRows) -> Dependence | None:
    """That of a Gaussian model of the same features, whose noise carries as much information as the sites do."""
    if not is_gaussian:
        precision = precision.clamp_min(0).mean().clamp_min(1e-12)
    noise = DiagLinearOperator(features.unexplained + 1 / precision)
    normal = MultivariateNormal(features.prior_mean, LowRankRootLinearOperator(features.root) + noise)
    with torch.no_grad():
        dependence = exact(System.of(Observations(normal, features.prior_mean), None, ()), folds).dependence
    return dependence if is_gaussian or dependence is None else dependence.for_other_errors()
