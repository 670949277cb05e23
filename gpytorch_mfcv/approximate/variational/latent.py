"""A variational GP as a linear model: with w ~ N(0, I), f_i = c_i + a_iᵀw + N(0, d_i).

For the jitter j and L Lᵀ = K_zz + j I, a_i = L⁻¹ k_zi and d_i = k_ii + j − ‖a_i‖². The unwhitened strategy adds no j
to d. These features are read from a copy of the model, and checked against what that copy itself predicts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from gpytorch import settings, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ApproximateGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn import Module

from ..._support import memory
from ..._support.process import private_seed
from ...exact.algebra.triangular import identity_like, invert_lower, solve_lower
from ...models.kernels.terms import exactly
from ...models.support import all_finite

SERVED = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
CHUNK = 1024  # The rows go this many at a time, since the unwhitened strategy forms their whole covariance.
RETRAIN = "train the model again in each fold"
DIRICHLET = "For more than two classes, use an ExactGP with a DirichletClassificationLikelihood"
COPIES_WITH_GRADIENTS, COPIES_WITHOUT = 14, 4  # The peak memory is this many copies of the features.


class Normals(NamedTuple):
    """The mean and the variance of f at each row."""

    mean: Tensor
    variance: Tensor

    def take(self, index: int | slice | Tensor | tuple[Tensor, ...]) -> Normals:
        return Normals(self.mean[index], self.variance[index])


class Features(NamedTuple):
    """The c, a and d above, in float64: ``(rows,)``, ``(rows, inducing points)`` and ``(rows,)``."""

    prior_mean: Tensor
    root: Tensor
    unexplained: Tensor

    def take(self, rows: slice) -> Features:
        return Features(*(x[rows] for x in self))


def gp_of(model: Module) -> ApproximateGP:
    """Find the one ``ApproximateGP`` of a model, and refuse a strategy that is not supported."""
    found = [module for module in model.modules() if isinstance(module, ApproximateGP)]
    if len(found) > 1:
        raise TypeError(
            f"{type(model).__name__} holds {len(found)} variational GPs, as a deep GP does, but only one latent "
            f"function can be cross-validated: {RETRAIN}"
        )
    strategy = found[0].variational_strategy
    kind = type(strategy)
    if not any(kind.forward is own.forward and kind.kl_divergence is own.kl_divergence for own in SERVED):
        raise TypeError(
            f"{kind.__name__} is not supported: only one latent function under VariationalStrategy or "
            f"UnwhitenedVariationalStrategy can be cross-validated without retraining. Use one of them, or {RETRAIN}. "
            f"{DIRICHLET}"
        )
    return found[0]


class Family(NamedTuple):
    """The family of distributions that the user's q is confined to.

    Attributes:
        is_diagonal, is_point: Whether it is mean-field, or has no spread at all.
        is_whitened: Whether it is a distribution of w, and not of the function's values at the inducing points.
        factor: The factor L of the covariance at the inducing points.
    """

    is_diagonal: bool
    is_point: bool
    is_whitened: bool
    factor: Tensor

    @property
    def is_full(self) -> bool:
        return not (self.is_diagonal or self.is_point)

    def detach(self) -> Family:
        return self._replace(factor=self.factor.detach())

    def best_root(self, precision: Tensor) -> Tensor:
        """Find R, where RᵀR is the best covariance of w for a precision P, in a family that is not full."""
        if self.is_point:
            return torch.zeros_like(precision)
        if self.is_whitened:
            return torch.diag_embed(precision.diagonal(dim1=-2, dim2=-1).rsqrt())
        inverse = invert_lower(self.factor)
        # These are the standard deviations as the user's q holds them.
        deviations = ((precision @ inverse) * inverse).sum(-2).rsqrt().detach()
        return deviations.unsqueeze(-1) * inverse.mT


class Inducing(NamedTuple):
    """The prior mean at the inducing points, and the family of q."""

    mean: Tensor
    family: Family

    def whitened_q(self, gp: ApproximateGP) -> tuple[Tensor, Tensor]:
        """Compute the mean and the covariance of w under the model's own q."""
        factor = self.family.factor
        q = gp.variational_strategy._variational_distribution()
        mean = q.mean.double()
        covariance = q.covariance_matrix.double() if isinstance(q, MultivariateNormal) else torch.zeros_like(factor)
        if self.family.is_whitened:
            return mean, covariance
        mean = solve_lower(factor, (mean - self.mean).unsqueeze(-1)).squeeze(-1)
        return mean, solve_lower(factor, solve_lower(factor, covariance).mT)


def features_at(gp: ApproximateGP, x: Tensor, inducing_points: Tensor) -> tuple[Features, Inducing]:
    """Compute the features, with gradients, of inputs as they reach the strategy."""
    strategy = gp.variational_strategy
    q = strategy._variational_distribution
    count = len(inducing_points)
    prior = gp.forward(torch.cat([inducing_points, x]))
    covariance = prior.lazy_covariance_matrix
    inner, across = covariance[:count, :].to_dense().double().split([count, len(x)], -1)
    family = Family(
        isinstance(q, variational.MeanFieldVariationalDistribution),
        isinstance(q, variational.DeltaVariationalDistribution),
        isinstance(strategy, variational.VariationalStrategy),
        psd_safe_cholesky(inner + strategy.jitter_val * identity_like(inner)),
    )
    root = solve_lower(family.factor, across).mT
    variance = covariance.diagonal()[count:].double() + (strategy.jitter_val if family.is_whitened else 0)
    features = Features(prior.mean[count:].double(), root, (variance - root.square().sum(-1)).clamp_min(0))
    return features, Inducing(prior.mean[:count].double(), family)


class _Reached(Exception):
    """A signal that stops a model's call once its inputs have reached the variational strategy."""


def reaching(model: Module, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Find what a copy of a model hands to its strategy, perhaps through a network, and the inducing points."""
    strategy = gp_of(model).variational_strategy
    if type(model).__call__ is ApproximateGP.__call__ and len(inputs) == 1:
        return inputs[0].to(strategy.inducing_points.dtype), strategy.inducing_points

    def stop(x: Tensor, inducing_points: Tensor, *args: object, **kwargs: object) -> None:
        raise _Reached(x, inducing_points)

    vars(strategy)["forward"] = stop
    strategy.variational_params_initialized.fill_(1)  # Otherwise the call would draw a q.
    try:
        model(*(x.to(strategy.inducing_points.dtype) if x.is_floating_point() else x for x in inputs))
    except _Reached as reached:
        return reached.args
    finally:
        del vars(strategy)["forward"]
    raise TypeError(f"{type(model).__name__} does not call its variational strategy")


def require_features(like: Tensor, rows: int, inducing: int) -> None:
    what = f"a variational model of {rows:,} rows and {inducing:,} inducing points"
    copies = COPIES_WITH_GRADIENTS if torch.is_grad_enabled() else COPIES_WITHOUT
    memory.require(like, (rows + 4 * inducing) * inducing, what, "use fewer inducing points, or fewer rows", copies)


def read_features(model: Module, inputs: tuple[Tensor, ...]) -> tuple[Features, Normals, Family]:
    """Read the features, and the marginals under the model's own q. The model must be a copy, and is changed."""
    reader = _Reader(model)
    count = len(inputs[0])
    require_features(inputs[0].new_empty(0, dtype=torch.float64), count, reader.strategy.inducing_points.shape[-2])
    # At exactly its inducing points, the unwhitened strategy takes a shortcut that leaves the jitter out.
    length = min(CHUNK, math.ceil(count / 2))
    features = []
    marginals = []
    with exactly(), settings.fast_computations(False, False, False), settings.skip_posterior_variances(False):
        for start in range(0, count, length):
            predicted = reader.call([x[start : start + length] for x in inputs])
            own, inducing = features_at(reader.gp, *reader.calls[0])
            reader.check(own, inducing, predicted)
            features.append(own)
            marginals.append(predicted)
        # An untrained q would agree with any features, and a row must not depend on those beside it.
        some = slice(0, min(32, math.ceil(length / 2)))
        reader.disturb()
        reader.check(features[0].take(some), inducing, reader.call([x[some] for x in inputs]))
    all_features = Features(*map(torch.cat, zip(*features, strict=True)))
    all_marginals = Normals(*map(torch.cat, zip(*marginals, strict=True)))
    return all_features, all_marginals, inducing.family


class _Reader:
    """A caller of a copy of the model, which checks that our features reproduce its predictions."""

    def __init__(self, model: Module) -> None:
        self.model = model
        self.name = type(model).__name__
        self.gp = gp_of(model)
        self.strategy = self.gp.variational_strategy
        self.calls: list[tuple[Tensor, Tensor]] = []
        vars(self.strategy)["forward"] = self._recording(self.strategy.forward)

    def _recording(self, forward: Callable[..., object]) -> Callable[..., object]:
        """Wrap the strategy's ``forward`` to record its inputs, which may have passed through a network."""

        def record(x: Tensor, inducing_points: Tensor, *args: object, **kwargs: object) -> object:
            self.calls.append((x, inducing_points))
            return forward(x, inducing_points, *args, **kwargs)

        return record

    def call(self, inputs: list[Tensor]) -> Normals:
        """Predict with the model itself, and refuse any output but that of one latent function."""
        self.calls.clear()
        # The first call of a model draws its q, which must not move the user's random state.
        with private_seed(0, inputs[0].device):
            output = self.model(*inputs)
        if not isinstance(output, MultivariateNormal):
            raise TypeError(f"{self.name} must return a MultivariateNormal, but gives a {type(output).__name__}")
        if isinstance(output, MultitaskMultivariateNormal) or output.batch_shape:
            raise TypeError(
                f"{self.name} has a batch or tasks (its output has shape {tuple(output.mean.shape)}), but only one "
                "latent function can be cross-validated: build a model for each"
            )
        if len(self.calls) != 1 or output.event_shape != (len(inputs[0]),):
            raise self._not_reproduced()
        marginals = Normals(output.mean.double(), output.lazy_covariance_matrix.diagonal().double())
        if not all(map(all_finite, marginals)):
            raise ValueError(f"{self.name} predicts NaN or infinite values: check its parameters")
        return marginals

    def disturb(self) -> None:
        """Move the variational distribution away from its present value."""
        first = next(self.strategy._variational_distribution.parameters())
        first.add_(torch.linspace(-1, 2, first.numel(), device=first.device).view_as(first))
        self.strategy._clear_cache()

    def check(self, features: Features, inducing: Inducing, predicted: Normals) -> None:
        """Refuse the model unless the features give the means and the variances that it predicted."""
        mean, covariance = inducing.whitened_q(self.gp)
        root = features.root
        variance = features.unexplained + ((root @ covariance) * root).sum(-1)
        scale = (features.unexplained + root.square().sum(-1)).max() + variance.max()
        reach = (scale * (1 + mean.square().sum())).sqrt()
        eps = torch.finfo(self.strategy.inducing_points.dtype).eps
        tolerance = eps**0.3
        mean_error = (features.prior_mean + root @ mean - predicted.mean).abs().max()
        variance_error = (variance - predicted.variance).abs().max()
        rounding = 100 * eps * features.prior_mean.abs().max()
        if not (mean_error <= tolerance * reach + rounding) & (variance_error <= tolerance * scale):
            raise self._not_reproduced()

    def _not_reproduced(self) -> TypeError:
        return TypeError(
            f"the inducing points and the kernel of {self.name} do not reproduce model(x): it changes the output of "
            "its variational strategy, is random in eval mode, or lets one row depend on the others. Move any such "
            f"step into the GP's forward or into the likelihood, or {RETRAIN}"
        )
