"""Calibrating a model, and assessing it and predicting with it once it is calibrated."""

from __future__ import annotations

from typing import Any

from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..aliases import ArrayLike, InputsLike, Keywords
from ..folds.fold_rows import FoldRows
from ..held_out.categorical import Categorical
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, HeldOut
from .recipe import Refit
from .subject import Subject


def hold_out(subject: Subject, folds: FoldRows, refit: Refit | None, caller: Caller) -> HeldOut:
    """Predict each fold, and correct the predictions if the subject is calibrated."""
    calibration = subject.calibration
    if calibration is None:
        return subject.hold_out(folds, refit, caller)
    caller = caller._replace(is_calibrated=True)
    if refit is not None and not refit.is_unasked:
        inner = calibration.folds.without_cache()
        nested = refit._replace(calibration_folds=inner, refits_calibration=calibration.is_refitted)
        return subject.hold_out(folds, nested, caller)
    return calibration.assessed(subject.hold_out(folds, refit, caller))


def predict(
    subject: Subject, x: InputsLike, observation_noise: bool | float | ArrayLike, keywords: Keywords
) -> MultivariateNormal | Predictive:
    """Predict at new inputs. A calibration corrects new observations, and leaves the function as it is.

    It was learnt with the model's own noise, so it says nothing of observations whose noise the user gives.
    """
    calibration = subject.calibration
    is_noiseless = observation_noise is False or observation_noise is None
    describes_new_rows = bool(keywords) and subject.takes_values_of_new_rows
    if calibration is None or (is_noiseless and not describes_new_rows):
        return subject.predict(x, observation_noise, keywords)
    if subject.is_dirichlet:
        if observation_noise is not True:
            raise TypeError("for a calibrated classifier observation_noise is True or False, and no variance")
        return calibration.applied(Categorical.of_regressions(*moments_of(subject.predict(x, False, keywords))), None)
    prediction = subject.predict(x, observation_noise, keywords)
    if isinstance(prediction, Predictive) and prediction.probabilities is not None:
        return calibration.applied(prediction, None)
    normal = Normal(*moments_of(prediction))
    return calibration.applied(normal, subject.input_columns(x)) if observation_noise is True else normal


def moments_of(prediction: Any) -> tuple[Tensor, Tensor]:
    """Give the mean and the variance of each point, without the floor that GPyTorch puts under a variance."""
    covariance = getattr(prediction, "lazy_covariance_matrix", None)
    variance = prediction.variance if covariance is None else covariance.diagonal(dim1=-2, dim2=-1)
    return prediction.mean, variance.clamp_min(0)
