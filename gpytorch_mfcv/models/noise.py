"""Adding a likelihood's noise, with checks where GPyTorch would drop it or broadcast it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    HadamardGaussianLikelihood,
    Likelihood,
    MultitaskGaussianLikelihood,
)
from linear_operator import operators as ops
from torch import Tensor

from .._support.host import holds
from .._support.shadow import shadow
from ..aliases import Keywords
from ..folds.cells import Cells
from .kernels.size import check_size
from .kernels.terms import dense, exactly, independent_rows, is_root, split_diagonal, terms_of
from .support import check_finite, check_normal

# A known variance is unusual if it is this many times as large as those of all but a share of the rows.
FAR_ABOVE, FEW = 10, 0.1


def add_noise(
    likelihood: Likelihood, prior: MultivariateNormal, params: Sequence[Any], kwargs: Keywords
) -> MultivariateNormal:
    """Add the likelihood's noise to a prior, and refuse a noise that GPyTorch would silently drop."""
    check_normal(prior)
    noise = kwargs.get("noise")
    multitask = isinstance(prior, MultitaskMultivariateNormal)
    rest = {key: value for key, value in kwargs.items() if key != "noise"}
    fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    if noise is not None:
        if isinstance(likelihood, MultitaskGaussianLikelihood | HadamardGaussianLikelihood):
            raise ValueError(
                f"{type(likelihood).__name__} ignores noise=: add the noise to the covariance yourself, "
                "and use fold_residuals"
            )
        _check_fixed(noise, prior.loc.shape[-1])
        noise = noise.to(prior.loc.device)
        if fixed and likelihood.second_noise_covar is not None:  # The second noise would be handed noise= too.
            likelihood = shadow(likelihood)
            likelihood.noise_covar.noise = noise
        else:
            rest["noise"] = noise
    elif fixed:
        if multitask:
            raise TypeError("FixedNoiseGaussianLikelihood drops its noise for a multitask model: pass it as noise=")
        _check_fixed(likelihood.noise_covar.noise, prior.loc.shape[-1])
        if (device := likelihood.noise_covar.noise.device) != prior.loc.device:
            raise ValueError(f"the fixed noise is on {device}, but the model is on {prior.loc.device}: use .to()")
    if multitask:  # Its likelihood evaluates the kernel.
        check_size(prior)
    with exactly():
        if multitask and _is_stock(likelihood) and not isinstance(likelihood, MultitaskGaussianLikelihood):
            # It knows nothing of tasks, and would call its result interleaved.
            flat = likelihood(MultivariateNormal(prior.loc, prior.lazy_covariance_matrix), **rest)
            return with_covariance(prior, flat.lazy_covariance_matrix)
        noisy = likelihood(prior, *params, **rest)
    total = noisy.lazy_covariance_matrix
    if multitask and not prior._interleaved and _beside(total, prior.lazy_covariance_matrix) is not None:
        return MultitaskMultivariateNormal(noisy.mean, total, interleaved=False)
    return noisy


def noise_alone(
    likelihood: Likelihood, prior: MultivariateNormal, params: Sequence[Any], kwargs: Keywords
) -> ops.LinearOperator:
    """Compute the covariance that the likelihood adds. Unless GPyTorch wrote it, that may depend on the prior."""
    zero = ops.DiagLinearOperator(torch.zeros_like(prior.loc))
    if _is_stock(likelihood):
        return add_noise(likelihood, with_covariance(prior, zero), params, kwargs).lazy_covariance_matrix
    signal = ops.SumLinearOperator(prior.lazy_covariance_matrix)  # No noise is merged with this wrapper.
    noisy = add_noise(likelihood, with_covariance(prior, signal), params, kwargs).lazy_covariance_matrix
    terms = _beside(noisy, prior.lazy_covariance_matrix)
    return (
        ops.DenseLinearOperator(dense(noisy) - dense(signal)) if terms is None else ops.SumLinearOperator(zero, *terms)
    )


def read_noise(noise: ops.LinearOperator, cells: Cells) -> dict[str, Tensor]:
    """Read the noise of the cells as tensors.

    If the rows are independent, that is a ``"variance"``. Otherwise it is a ``"covariance"``, or a ``"root"`` of low
    rank beside a variance.
    """
    if independent_rows(noise, cells):
        return {"variance": cells.arrange(noise.diagonal(dim1=-2, dim2=-1)).clone()}
    diagonal, others = split_diagonal(terms_of(noise))
    if diagonal is not None and all(map(is_root, others)):
        roots = [term.root.to_dense().expand(*noise.shape[:-1], -1) for term in others]
        return {"variance": cells.arrange(diagonal).clone(), "root": cells.arrange(torch.cat(roots, -1), -2)}
    return {"covariance": cells.arrange_matrix(dense(noise))}


def _is_stock(likelihood: Likelihood) -> bool:
    methods = (type(likelihood).__call__, type(likelihood).marginal)
    return all(method.__module__.startswith("gpytorch.") for method in methods)


def with_covariance(normal: MultivariateNormal, covariance: ops.LinearOperator) -> MultivariateNormal:
    if isinstance(normal, MultitaskMultivariateNormal):
        return MultitaskMultivariateNormal(normal.mean, covariance, interleaved=normal._interleaved)
    return MultivariateNormal(normal.mean, covariance)


def _beside(total: ops.LinearOperator, part: ops.LinearOperator) -> list[ops.LinearOperator] | None:
    """List the other terms of a sum, if ``part`` is one of them."""
    if total is part:
        return []
    terms = total.linear_ops if isinstance(total, ops.SumLinearOperator) else ()
    for i, term in enumerate(terms):
        if (rest := _beside(term, part)) is not None:
            return [*terms[:i], *rest, *terms[i + 1 :]]
    return None


def _check_fixed(noise: Tensor, n: int) -> None:
    if not isinstance(noise, Tensor):
        raise TypeError(f"noise must be a tensor of {n} variances, got a {type(noise).__name__}")
    if noise.shape[-1:] != (n,):
        raise ValueError(
            f"the fixed noise has shape {tuple(noise.shape)}, but there are {n} observations: give one variance "
            "for each (for a minibatch, pass its own in the call, as noise=)"
        )
    check_finite(noise, "the fixed noise")
    if not holds((noise >= 0).all()):
        raise ValueError(f"the fixed noise holds the negative variance {noise.min().item():g}: give at least 0")


def is_usual(variances: Tensor) -> Tensor:
    """Flag the known variances, ``(..., rows)``, but for any few that are far above the rest, as of faulty readings."""
    rows = variances.shape[-1]
    bound = FAR_ABOVE * variances.kthvalue(rows - int(FEW * rows), keepdim=True).values
    return (variances <= bound) | (bound == 0)
