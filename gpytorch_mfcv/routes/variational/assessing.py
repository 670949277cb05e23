"""The whole route: read the model, fit q to all rows, take each fold out, and say what was assessed."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch import Tensor

from ...indexing.cells import Cells
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import layout_of
from ...models.observations import Observations
from ...runtime.advice import warn
from ...structures.system import System
from ..base import Predictions
from ..dependence import Dependence
from ..exact.methods import exact
from .from_sites import FromSites
from .given import Given
from .latent import Features, Normals, has_full_covariance
from .likelihood import RowLikelihood, unvalidated
from .predictive import predictive_of
from .removal import FullFit, fit_all_rows, hold_out_latent
from .sites import Elbo

FAR = 0.25  # standard deviations, between the user's q and the optimal one
TRAIN_MORE = (
    "Train the model for longer before you predict with it, since its variational distribution is far from the "
    "optimum that these figures describe."
)
MOST_NAMED = 5


class Assessment(NamedTuple):
    """With the targets of all rows, and what the summary should suggest, by name."""

    predictions: Predictions
    series: Tensor
    hints: dict[str, str]


def assess(given: Given, folds: FoldRows, keywords: dict[str, Any]) -> Assessment:
    layout = layout_of(folds, Cells(folds.n), given.target.device)
    features, own = given.features()
    with unvalidated():
        likelihood = RowLikelihood(given.likelihood, given.target, keywords, own)
        elbo = Elbo(features, likelihood)
        full = fit_all_rows(elbo)
        latent, unconverged = hold_out_latent(elbo, full, layout)
        predictive = predictive_of(likelihood, latent, layout.cell)
    numbers = {
        "target": likelihood.target[layout.cell],
        "mean": predictive.mean,
        "variance": predictive.variance,
        "latent_mean": latent.mean,
        "latent_variance": latent.variance,
        "log_scores": predictive.log_density,
        "quantile_residuals": predictive.quantile_residual,
    }
    numbers = {name: values.to(given.dtype) for name, values in numbers.items()}
    measure = partial(_dependence, features, full.sites.precision, likelihood.noise is not None, folds)
    predictions = FromSites(folds, numbers, likelihood.family, likelihood.is_location, measure)
    series = likelihood.target
    if (units := given.units()) is not None:
        predictions = predictions.in_units(*units)
        series = units.shift + units.scale * series
    distance = _distance(own, full.marginals, has_full_covariance(given.model))
    predictions.notes = (_what_was_assessed(distance), *_warn_of(full, unconverged, folds), *given.notes)
    return Assessment(predictions, series.to(given.dtype), {"training": TRAIN_MORE} if distance > FAR else {})


def _distance(own: Normals, optimal: Normals, with_spread: bool) -> float:
    """The root mean square over the rows. A q that cannot have a full covariance is judged by its mean alone."""
    squares = (own.mean - optimal.mean).square()
    if with_spread:
        squares += (own.variance.clamp_min(0).sqrt() - optimal.variance.sqrt()).square()
    return (squares / optimal.variance.clamp_min(1e-30)).mean().sqrt().item()


def _what_was_assessed(distance: float) -> str:
    judgement = "which is far: train it for longer" if distance > FAR else "which is near enough"
    return (
        "Assessed: the model at its present hyperparameters and inducing points, with its variational distribution q "
        f"converged and of full covariance. Your own q is {distance:.2f} standard deviations from that, {judgement}."
    )


def _warn_of(full: FullFit, unconverged: list[int], folds: FoldRows) -> list[str]:
    names = [folds.name(j) for j in unconverged[:MOST_NAMED]]
    if len(unconverged) > MOST_NAMED:
        names.append(f"{len(unconverged) - MOST_NAMED:,} more folds")
    if not full.converged:
        names.append("the fit to all rows")
    if not names:
        return []
    message = (
        f"The variational distribution did not converge in {', '.join(names)}, so the predictions there are "
        "approximate. Check that the hyperparameters suit the data, or train the model again without those rows."
    )
    warn(message)
    return [message]


def _dependence(features: Features, precision: Tensor, is_gaussian: bool, folds: FoldRows) -> Dependence | None:
    """That of a Gaussian model of the same features, whose noise carries as much information as the sites do."""
    if not is_gaussian:
        precision = precision.clamp_min(0).mean().clamp_min(1e-12)
    noise = DiagLinearOperator(features.unexplained + 1 / precision)
    normal = MultivariateNormal(features.prior_mean, LowRankRootLinearOperator(features.root) + noise)
    with torch.no_grad():
        dependence = exact(System.of(Observations(normal, features.prior_mean), None, ()), folds).dependence
    if is_gaussian or dependence is None:
        return dependence
    # Errors on the scale of the observation are not those of the stand-in, so only its correlations are used.
    return dependence._replace(
        squared_error=dependence.standard_factor.unsqueeze(-1),
        raw_factor=dependence.standard_factor,
        raw_freedom=dependence.standard_freedom,
    )
