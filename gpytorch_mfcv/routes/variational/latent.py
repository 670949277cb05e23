"""A variational GP as a linear model: with w ~ N(0, I), f_i = c_i + a_iᵀw + N(0, d_i).

For the jitter j and L Lᵀ = K_zz + j I, a_i = L⁻¹ k_zi and d_i = k_ii + j − ‖a_i‖². The unwhitened strategy adds no j
to d. These features are read from a copy of the model, and checked against what that copy itself predicts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from gpytorch import settings, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ApproximateGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ...algebra.triangular import identity_like, solve_lower
from ...models.support import all_finite
from ...runtime.process import private_seed

SERVED = (variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
NOT_FULL = (variational.MeanFieldVariationalDistribution, variational.DeltaVariationalDistribution)
CHUNK = 1024  # rows at a time, since the unwhitened strategy forms their whole covariance
RETRAIN = "train the model again in each fold"


class Normals(NamedTuple):
    """The mean and the variance of f at each row."""

    mean: Tensor
    variance: Tensor


class Features(NamedTuple):
    """c, the rows a_i and d: ``(rows,)``, ``(rows, inducing points)`` and ``(rows,)``, in float64."""

    prior_mean: Tensor
    root: Tensor
    unexplained: Tensor

    def take(self, rows: slice) -> Features:
        return Features(*(x[rows] for x in self))


def gp_of(model: Any) -> Any:
    """The one ``ApproximateGP`` of a model, if its strategy is served."""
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
            f"UnwhitenedVariationalStrategy can be cross-validated without retraining. Use one of them, or {RETRAIN}"
        )
    return found[0]


def has_full_covariance(model: Any) -> bool:
    return not isinstance(gp_of(model).variational_strategy._variational_distribution, NOT_FULL)


def read_features(model: Any, inputs: tuple[Tensor, ...]) -> tuple[Features, Normals]:
    """The features, and the marginals under the model's own q. The model must be a copy, and is changed."""
    reader = _Reader(model)
    count = len(inputs[0])
    # At exactly its inducing points, the unwhitened strategy takes a shortcut that leaves the jitter out.
    length = min(CHUNK, -(-count // 2))
    features = []
    marginals = []
    with _exactly(inputs[0].device):
        for start in range(0, count, length):
            predicted = reader.call([x[start : start + length] for x in inputs])
            features.append(reader.features_at_last_call())
            reader.check(features[-1], predicted)
            marginals.append(predicted)
        # An untrained q would agree with any features, and a row must not depend on those beside it.
        some = slice(0, min(32, -(-length // 2)))
        reader.disturb()
        reader.check(features[0].take(some), reader.call([x[some] for x in inputs]))
    return Features(*map(torch.cat, zip(*features, strict=True))), Normals(
        *map(torch.cat, zip(*marginals, strict=True))
    )


@contextmanager
def _exactly(device: torch.device) -> Iterator[None]:
    """The first call of a model draws its q, which must not move the user's random state."""
    with (
        private_seed(0, device),
        settings.fast_computations(False, False, False),
        settings.skip_posterior_variances(False),
    ):
        yield


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.name = type(model).__name__
        self.gp = gp_of(model)
        self.strategy = self.gp.variational_strategy
        self.is_whitened = isinstance(self.strategy, variational.VariationalStrategy)
        self._calls: list[tuple[Tensor, Tensor]] = []
        self._factor: Tensor | None = None
        vars(self.strategy)["forward"] = self._recording(self.strategy.forward)

    def _recording(self, forward: Callable[..., Any]) -> Callable[..., Any]:
        """What reaches the strategy may have passed through a network."""

        def record(x: Tensor, inducing_points: Tensor, *args: Any, **kwargs: Any) -> Any:
            self._calls.append((x, inducing_points))
            return forward(x, inducing_points, *args, **kwargs)

        return record

    def call(self, inputs: list[Tensor]) -> Normals:
        self._calls.clear()
        output = self.model(*inputs)
        if not isinstance(output, MultivariateNormal):
            raise TypeError(f"{self.name} must return a MultivariateNormal, but gives a {type(output).__name__}")
        if isinstance(output, MultitaskMultivariateNormal) or output.batch_shape:
            raise TypeError(
                f"{self.name} has a batch or tasks (its output has shape {tuple(output.mean.shape)}), but only one "
                "latent function can be cross-validated: build a model for each"
            )
        if len(self._calls) != 1 or output.event_shape != (len(inputs[0]),):
            raise self._not_reproduced()
        marginals = Normals(output.mean.double(), output.lazy_covariance_matrix.diagonal().double())
        if not all(map(all_finite, marginals)):
            raise ValueError(f"{self.name} predicts NaN or infinite values: check its parameters")
        return marginals

    def features_at_last_call(self) -> Features:
        x, inducing_points = self._calls[0]
        count = len(inducing_points)
        jitter = self.strategy.jitter_val
        prior = self.gp.forward(torch.cat([inducing_points, x]))
        covariance = prior.lazy_covariance_matrix
        if self._factor is None:
            inner = covariance[:count, :count].to_dense().double()
            self._factor = psd_safe_cholesky(inner + jitter * identity_like(inner))
            self._inducing_mean = prior.mean[:count].double()
        root = solve_lower(self._factor, covariance[:count, count:].to_dense().double()).mT
        variance = covariance[count:, count:].diagonal().double() + (jitter if self.is_whitened else 0)
        return Features(prior.mean[count:].double(), root, (variance - root.square().sum(-1)).clamp_min(0))

    def disturb(self) -> None:
        first = next(self.strategy._variational_distribution.parameters())
        first.add_(torch.linspace(-1, 2, first.numel(), device=first.device).view_as(first))
        self.strategy._clear_cache()

    def check(self, features: Features, predicted: Normals) -> None:
        mean, covariance = self._whitened_q()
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

    def _whitened_q(self) -> tuple[Tensor, Tensor]:
        assert self._factor is not None
        q = self.strategy.variational_distribution
        mean = q.mean.double()
        is_normal = isinstance(q, MultivariateNormal)
        covariance = q.covariance_matrix.double() if is_normal else torch.zeros_like(self._factor)
        if self.is_whitened:
            return mean, covariance
        mean = solve_lower(self._factor, (mean - self._inducing_mean).unsqueeze(-1)).squeeze(-1)
        return mean, solve_lower(self._factor, solve_lower(self._factor, covariance).mT)

    def _not_reproduced(self) -> TypeError:
        return TypeError(
            f"the inducing points and the kernel of {self.name} do not reproduce model(x): it changes the output of "
            "its variational strategy, is random in eval mode, or lets one row depend on the others. Move any such "
            f"step into the GP's forward or into the likelihood, or {RETRAIN}"
        )
