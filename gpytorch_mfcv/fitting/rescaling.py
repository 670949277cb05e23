"""The function ``rescale``, which takes a model or its fit."""

from __future__ import annotations

from gpytorch import Module
from torch import Tensor

from ..models.rescaling import multiply_covariance
from .choice import subject_of, subject_to_train
from .fit import Fit, FitHolder, fit_within


def rescale(model: Module | Fit | FitHolder, factor: Tensor | float) -> None:
    """Multiply the kernel and the noise by ``factor``, in place. Predictive means stay as they are.

    The criterion ``"mse"`` cannot tell such models apart, so follow your own loop on it with
    ``rescale(model, cross_validate(model, folds).scale_estimate("cv"))``.
    If the model cannot take the factor, this raises an error and changes nothing.

    Args:
        model: An exact GP, its :class:`Fitted` or a fitted estimator. Its kernel has a scale, and its noise is learnt.
        factor: A positive number, or one for each batch member.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import cross_validate, rescale
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> rescale(model, cross_validate(model, site).scale_estimate("cv"))
    """
    own = subject_to_train(model).model
    if subject_of(fit_within(model)).model is not own:
        raise ValueError("the model has been fitted again since this fit: rescale the later fit, or the model itself")
    multiply_covariance(own, factor)
