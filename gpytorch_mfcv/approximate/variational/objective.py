"""The ELBO as a function of the hyperparameters alone, with q at its optimum for each value of them.

At that optimum the ELBO's gradient is the one with q held fixed, so the iteration that finds q needs no gradient.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from ..._support.process import private_seed
from ...exact.algebra.triangular import logdet_from
from ...fitting.optimise.objective import Objective, Survey, kernels_with_inputs, set_modes, settle_statistics
from ...held_out.normal import LOG_2PI
from ...models.kernels.terms import exactly
from ...models.parameters import trainable
from .elbo import Elbo, Posterior, PseudoData
from .inputs import VariationalInputs
from .latent import Family, Features, Inducing, Normals, features_at, gp_of, reaching, require_features
from .likelihood import RowLikelihood, unvalidated

TOLERANCE = 1e-3  # It is in standard deviations of q.
KEPT = 8  # This many earlier solutions are kept, and each new one starts from the nearest.


class _Solved(NamedTuple):
    """The pseudo-observations of an optimal q, as τ and ν, and the hyperparameters that they are for."""

    point: Tensor
    precision: Tensor
    shift: Tensor


class _Optimum(NamedTuple):
    """The optimal q at some hyperparameters, with the features for which it was found."""

    features: Features
    inducing: Inducing
    natural: Tensor
    converged: bool


class ElboObjective(Objective):
    """The ELBO of a float64 copy of a model and its likelihood, on some or all of the rows."""

    least_gain = 1e-7

    def __init__(self, inputs: VariationalInputs, likelihood: RowLikelihood, rows: np.ndarray | None = None) -> None:
        self.inputs = inputs
        self.model = inputs.working_copy()
        self.gp = gp_of(self.model["model"])
        self.gp.variational_strategy._variational_distribution.requires_grad_(False)
        self._all_rows = likelihood
        self._numbers = np.arange(len(inputs.target)) if rows is None else rows
        index = torch.as_tensor(self._numbers, device=inputs.target.device)
        self.likelihood = likelihood.with_module(self.model["likelihood"], index)
        self.rows = len(index)
        self._x = tuple(x[index] for x in inputs.model_inputs)
        self._solved: deque[_Solved] = deque(maxlen=KEPT)
        with torch.enable_grad():
            require_features(inputs.target, self.rows, len(self.gp.variational_strategy.inducing_points))
        set_modes(self.model, self._prior)

    def by_member(self) -> Tensor:
        priors = [density.log_prob(closure(module)).sum() for _, module, density, closure, _ in self._priors()]
        added = [term.loss() for term in self.gp.added_loss_terms()]
        return (self._total() + sum(priors)) / self.rows + sum(added)

    def log_likelihood(self) -> float:
        return self._total().item()

    def survey(self) -> Survey:
        with unvalidated():
            targets = self.likelihood.latent_targets()
        x, points = reaching(self.model["model"], self._x)
        terms = kernels_with_inputs(self.gp, self._prior().lazy_covariance_matrix, (x,))
        noisy = self.model["likelihood"] if self.likelihood.is_location else None
        steps = {id(self.gp.variational_strategy.inducing_points): x.std(0).expand_as(points)}
        return Survey(terms, x, targets, lambda: targets - self._prior().mean, noisy, steps=steps)

    def pilot(self, rows: np.ndarray | None) -> ElboObjective:
        return ElboObjective(self.inputs, self._all_rows, self._numbers if rows is None else self._numbers[rows])

    def settle(self) -> None:
        settle_statistics(self.model, self._prior)

    @torch.no_grad()
    def latent_at(self, rows: Tensor) -> tuple[Normals, Features]:
        """Predict the function at any of all the rows, under the optimal q of the model's own family."""
        optimum = self._optimum(TOLERANCE / 10)
        self._set_statistics_aside()
        features, _ = self._features(tuple(x[rows] for x in self.inputs.model_inputs))
        marginals = Posterior.of(optimum.natural, optimum.inducing.family).marginals(features)
        return marginals.take(0), features

    @torch.no_grad()
    def mean_precision(self) -> Tensor:
        """Average the precisions of the pseudo-observations at the last evaluation."""
        return self._solved[-1].precision.clamp_min(0).mean()

    @torch.no_grad()
    def write_q(self) -> bool:
        """Give the copy its optimal q, and say whether the search for that converged."""
        self._set_statistics_aside()
        _, inducing, natural, converged = self._optimum(TOLERANCE / 10)
        posterior = Posterior.of(natural, inducing.family)
        mean = posterior.mean[0]
        root = posterior.whitener[0] if inducing.family.is_point else posterior.root[0]
        if not inducing.family.is_whitened:
            mean = inducing.mean + inducing.family.factor @ mean
            root = root @ inducing.family.factor.mT
        upper = torch.linalg.qr(root, mode="r").R
        lower = TriangularLinearOperator(upper.mT * upper.diagonal().sign())
        strategy = self.gp.variational_strategy
        q = strategy._variational_distribution
        q.mean_init_std = 0.0
        with private_seed(0, mean.device):
            q.initialize_variational_distribution(MultivariateNormal(mean, CholLinearOperator(lower)))
        strategy.variational_params_initialized.fill_(1)
        return converged

    def _set_statistics_aside(self) -> None:
        """Put the copy in eval mode, so that it is as it will be when it predicts."""
        for module in self.model.modules():
            module.training = False

    def _priors(self) -> list[Any]:
        """List each prior once, although the model may also hold the likelihood."""
        entries = [entry for module in self.model.values() for entry in _named_priors(module)]
        by_prior = {id(entry[2]): entry for entry in entries}
        return list(by_prior.values())

    def _prior(self) -> MultivariateNormal:
        with exactly():
            return self.gp.forward(reaching(self.model["model"], self._x)[0])

    def _features(self, inputs: tuple[Tensor, ...]) -> tuple[Features, Inducing]:
        with exactly():
            return features_at(self.gp, *reaching(self.model["model"], inputs))

    def _optimum(self, tolerance: float) -> _Optimum:
        """Find the optimal q. The features that it returns keep their gradients."""
        features, inducing = self._features(self._x)
        with torch.no_grad(), unvalidated():
            self.likelihood.read_noise_again()
            elbo = Elbo(Features(*(x.detach() for x in features)), self.likelihood, inducing.family.detach())
            point = torch.cat([x.detach().flatten() for x in trainable(self.model)] or [features.root.new_zeros(1)])
            pseudo_data = None
            if self._solved:
                nearest = min(self._solved, key=lambda old: torch.dist(old.point.asinh(), point.asinh()).item())
                pseudo_data = PseudoData(
                    nearest.precision, nearest.shift - nearest.precision * elbo.features.prior_mean
                )
            natural, converged = elbo.maximise_on_all_rows(tolerance, pseudo_data)
        self._point = point
        return _Optimum(features, inducing, natural, bool(converged))

    def _total(self) -> Tensor:
        """Compute the ELBO at the optimal q. Its gradient is the one with q held fixed."""
        features, inducing, natural, converged = self._optimum(TOLERANCE)
        posterior = Posterior.of(natural, inducing.family)
        marginals = posterior.marginals(features).take(0)
        fixed = Normals(*(x.detach() for x in marginals))
        with unvalidated():
            with torch.no_grad():
                expected = self.likelihood.expected(fixed, slice(None))
            value = expected.value.sum()
            if torch.is_grad_enabled():
                slopes = expected.by_mean @ marginals.mean + expected.by_variance @ marginals.variance
                if trainable(self.model["likelihood"]):
                    slopes = slopes + self.likelihood.expected_total(fixed)
                value = value + (slopes - slopes.detach())  # This adds their gradient, and nothing to the value.
        if converged:
            precision = -2 * expected.by_variance
            self._solved.append(_Solved(self._point, precision, expected.by_mean + precision * fixed.mean))
        return value - _divergence(posterior, inducing.family) if posterior.valid.all() else value * math.nan


def _divergence(posterior: Posterior, family: Family) -> Tensor:
    """Compute the divergence from the prior as GPyTorch does. For a point, it is minus the prior's log density."""
    count = posterior.mean.shape[-1]
    if not family.is_point:
        return posterior.divergence()[0] - count / 2
    logdet = 0 if family.is_whitened else logdet_from(family.factor)
    return posterior.divergence()[0] + (count * LOG_2PI + logdet) / 2


def _named_priors(module: Any) -> list[Any]:
    """List the priors within a module. A wrapper need not be a GPyTorch module."""
    if hasattr(module, "named_priors"):
        return list(module.named_priors())
    return [entry for child in module.children() for entry in _named_priors(child)]
