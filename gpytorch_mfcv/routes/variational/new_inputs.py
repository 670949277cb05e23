"""A variational model at new inputs."""

from __future__ import annotations

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import (
    DiagLinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from ...covariance.terms import exactly
from ...held_out.predictive import Predictive
from ...runtime.mappings import Keywords
from .elbo import Elbo
from .inputs import VariationalInputs
from .latent import Normals, features_at, gp_of, reaching
from .likelihood import unvalidated
from .predictive import predictive_of
from .removal import fit_all_rows


def latent_at(inputs: VariationalInputs, new: tuple[Tensor, ...]) -> MultivariateNormal:
    """Predict the function as ``model(x)`` does in eval mode, in float64 and in the model's own units."""
    model = inputs.working_copy()["model"].requires_grad_(False)
    gp = gp_of(model)
    with exactly():
        x, points = reaching(model, new)
        features, inducing = features_at(gp, x, points)
        prior = gp.forward(x).lazy_covariance_matrix
    mean, covariance = inducing.whitened_q(gp)
    root = features.root
    values, vectors = torch.linalg.eigh(covariance)
    spread = LowRankRootLinearOperator(root @ (vectors * values.clamp_min(0).sqrt()))
    jitter = DiagLinearOperator(torch.full_like(features.prior_mean, gp.variational_strategy.jitter_val))
    terms = [prior, MatmulLinearOperator(root, -root.mT)]
    if inducing.family.is_whitened:
        terms.append(jitter)
    rest = SumLinearOperator(*terms)
    return MultivariateNormal(features.prior_mean + root @ mean, SumLinearOperator(rest, spread))


def observed_at(inputs: VariationalInputs, latent: MultivariateNormal, keywords: Keywords) -> Predictive:
    """Predict new observations, in the model's own units. ``keywords`` are the likelihood's for the new rows."""
    marginals = Normals(latent.mean, latent.variance)
    likelihood = inputs.row_likelihood.for_new_rows(marginals, keywords)
    return predictive_of(likelihood, marginals, None, inputs.dtype)


class StandIn(ExactGP):
    """An exact GP of the same kernel and inputs, whose noise carries as much information as the likelihood does."""

    def __init__(self, inputs: VariationalInputs) -> None:
        features, _, _ = inputs.features
        with unvalidated():
            precision = fit_all_rows(Elbo(features, inputs.row_likelihood)).pseudo_data.precision
        likelihood = GaussianLikelihood(noise_constraint=Positive()).to(precision)
        likelihood.noise = 1 / precision.clamp_min(0).mean().clamp_min(1e-12)
        super().__init__(inputs.model_inputs, features.prior_mean, likelihood)
        model = inputs.working_copy()["model"]
        self._prior = lambda *x: gp_of(model).forward(reaching(model, x)[0])

    def forward(self, *inputs: Tensor) -> MultivariateNormal:
        return self._prior(*inputs)
