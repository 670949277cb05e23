"""Refusing, by name, the models and data that exact cross-validation cannot take."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RFFKernel
from gpytorch.likelihoods import LikelihoodList, _GaussianLikelihoodBase
from gpytorch.models import GP, AbstractModelList, ApproximateGP, ExactGP
from torch import Tensor

from .._support.host import holds
from .._support.process import random_state, set_random_state
from .kernels.terms import KEOPS, dense


def is_variational(model: object) -> bool:
    """Say whether a model is an ``ApproximateGP`` or wraps one, as BoTorch's models and deep kernels do."""
    if not isinstance(model, torch.nn.Module) or isinstance(model, ExactGP | AbstractModelList):
        return False
    return any(isinstance(module, ApproximateGP) for module in model.modules())


def check_model(model: object, likelihood: object) -> None:
    """Refuse anything but an exact GP with Gaussian noise that we can cross-validate, and say what to do."""
    name = type(model).__name__
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"expected a GPyTorch model, got a {name}; for a distribution, use fold_residuals")
    if is_variational(model):
        raise TypeError(
            f"{name} is a variational model (ApproximateGP), and this needs an exact one. Write fitted = fit(model, "
            "data=(x, y), likelihood=likelihood), and use its cross_validate and predict; or use an ExactGP, with "
            "InducingPointKernel or RFFKernel if there are many rows"
        )
    if isinstance(model, AbstractModelList) or isinstance(likelihood, LikelihoodList):
        raise TypeError(
            f"{name} is a list of models: take them one at a time from model.models, or train by "
            "SumMarginalLogLikelihood(model.likelihood, model, mll_cls=MultiFoldCVLoss)"
        )
    if grid := {"HigherOrderGP", "LatentKroneckerGP"} & {cls.__name__ for cls in type(model).__mro__}:
        raise TypeError(
            f"{grid.pop()} flattens each row's outputs into one vector, so folds could not hold out whole rows: "
            "use KroneckerMultiTaskGP, or a SingleTaskGP with a row for each output"
        )
    if likelihood is None and getattr(model, "_is_fully_bayesian", False):
        raise ValueError(f"the {name} has no samples: fit it, and do not call train() afterwards, which drops them")
    if not isinstance(likelihood, _GaussianLikelihoodBase):
        raise TypeError(
            f"exact cross-validation needs a Gaussian likelihood, got {type(likelihood).__name__}: use "
            "GaussianLikelihood, FixedNoiseGaussianLikelihood or MultitaskGaussianLikelihood"
        )
    for module in model.modules():
        if any(cls.__module__.startswith("gpytorch.kernels.keops") for cls in type(module).__mro__):
            raise TypeError(KEOPS)


def check_fittable(model: GP) -> None:
    name = type(model).__name__
    check_model(model, getattr(model, "likelihood", None))
    if getattr(model, "_is_fully_bayesian", False):
        raise TypeError(f"{name} is sampled and not optimised: use botorch.fit.fit_fully_bayesian_model_nuts")
    check_has_data(model)
    if any(map(torch.nn.parameter.is_lazy, model.parameters())):
        raise ValueError(f"the {name} has lazy modules with no weights yet: call it once before the fit")


def check_has_data(model: GP) -> None:
    if getattr(model, "train_inputs", None) is None or model.train_targets is None:
        raise ValueError(f"the {type(model).__name__} has no training data: call model.set_train_data(x, y)")


def check_training(model: GP) -> None:
    if not model.training and settings.prior_mode.off():
        raise RuntimeError(
            "the model is in eval mode, where its output is the posterior, which has seen every target: call "
            "model.train() before the loss, or use cross_validate(model), which takes either mode"
        )


def check_normal(normal: object) -> None:
    if not isinstance(normal, MultivariateNormal):
        raise TypeError(f"expected a MultivariateNormal, such as model(train_x); got a {type(normal).__name__}")


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def all_finite(values: Tensor) -> bool:
    """Say whether all values are finite. A finite sum settles that in one pass."""
    return holds(values.detach().sum(), math.isfinite) or bool(values.isfinite().all())


def check_finite(values: Tensor, name: str, remedy: str = "drop that row or mend it") -> None:
    if not all_finite(values):
        index = tuple((~values.isfinite()).nonzero()[0].tolist())
        kind = "NaN" if values[index].isnan() else f"infinite ({values[index].item()})"
        raise ValueError(f"{name} is {kind} at index {index[0] if len(index) == 1 else index}: {remedy}")


def check_complete(model: GP) -> None:
    """Refuse a model that draws something on first use. Only its copy would draw it, and differently each time."""
    for module in model.modules():
        if isinstance(module, RFFKernel) and not hasattr(module, "randn_weights"):
            raise ValueError("the RFFKernel has not drawn its random features yet: give it num_dims=, or fit the model")
        if any(map(torch.nn.parameter.is_lazy, module.parameters(recurse=False))):
            raise ValueError(f"the {type(module).__name__} has no weights yet: call the model once, or fit it")


def check_call(model: GP) -> None:
    """Refuse a model whose own ``__call__`` changes what ``forward`` returns."""
    if not isinstance(model, ExactGP) or type(model).__call__ is ExactGP.__call__:
        return
    prior = copy.copy(model)
    # Only the top module is switched, since GPyTorch's prior_mode would reach every model in the process.
    prior.training = True
    with torch.no_grad():
        if not _alike(_glimpse(prior(*model.train_inputs)), _glimpse(prior.forward(*model.train_inputs))):
            raise TypeError(
                f"{type(model).__name__} overrides __call__ and changes its output there, so forward is not its "
                "prior: move that into forward, or use fold_residuals(likelihood(model(x)), y) in train mode"
            )


def repeatably(forward: Callable[[], MultivariateNormal], model: GP, device: torch.device) -> MultivariateNormal:
    """Call ``forward``, which must read a fresh copy of the model, and refuse the model if its result is random."""
    before = random_state(device)
    prior = forward()
    if any(isinstance(m, Kernel) and not type(m).__module__.startswith("gpytorch.") for m in model.modules()):
        _glimpse(prior)  # Kernels run only when their entries are read.
    # It may be another thread that has drawn, so the generator is put back only if the model proves to be random.
    if not _alike(before, random_state(device)) and not _alike(_glimpse(prior), _glimpse(forward())):
        set_random_state(before, device)
        raise ValueError(
            f"{type(model).__name__} draws random numbers in eval mode, so each reading would differ: pass "
            "training=self.training to dropout, trace networks in eval mode, and draw random features in __init__"
        )
    return prior


def _glimpse(normal: object) -> list[Tensor]:
    """Evaluate the mean and, where it can be cut out, a corner of the covariance."""
    if not isinstance(normal, MultivariateNormal):
        return []
    with torch.no_grad(), suppress(RuntimeError, IndexError, ValueError):
        size = 8 * normal.event_shape[1:].numel()
        return [normal.loc, dense(normal.lazy_covariance_matrix[..., :size, :size])]
    return [normal.loc]


def _alike(first: list[Tensor], second: list[Tensor]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(a.shape == b.shape and a.allclose(b, equal_nan=True) for a, b in pairs)
