"""What we tell the user: findings, warnings, and the problems of a fit, which stay facts until they are shown."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import gpytorch
import torch

INNER = tuple(str(Path(file).parent) + os.sep for file in (Path(__file__).parent, gpytorch.__file__, torch.__file__))

Held = list[tuple[type[Warning], str]]  # These are warnings, each as its category and its text.

_FAR_FROM_OPTIMUM = (
    "These figures describe the variational distribution q that maximises the ELBO, and your model's own is "
    "{distance:.2f} standard deviations from that, so it predicts otherwise."
)
_HELD_BACK = "The fit is held back by the {side} bound of {limit:.3g} on {title}{where}."
_INFORMATION_UNUSED = (
    "The {neighbors} leave information unused: the predicted error is {ratio:.2f} times that from several hundred rows."
)
_MOVE_LINEAR_TERMS = "and move any linear terms of the kernel into the trend."


class Finding(NamedTuple):
    """Something that is wrong: the flag that a program tests for, what was found, and what to do."""

    flag: str
    found: str
    remedy: str

    def sentences(self) -> str:
        return f"{self.found} {self.remedy}".strip()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. Python shows a warning once for each line, so one of ours would show only once."""
    frame = sys._getframe(1)
    level = 2
    while frame.f_back is not None and frame.f_code.co_filename.startswith(INNER):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_again(held: Held) -> None:
    """Give each of the warnings that ``muted`` has held back."""
    for category, message in dict.fromkeys(held):
        warn(message, category)


# Each kind of problem has its words. The kinds and the names of their facts are part of the stored format.
WORDS = {
    "unsettled": Finding(
        "poor_fit",
        "The fit did not converge{where}.",
        "Start it from better values, give the parameters priors or constraints, or use float64.",
    ),
    "plateau": Finding(
        "poor_fit",
        "The fit ended flat{where}: the likelihood does not depend on the lengthscales there.",
        "Either the inputs explain nothing, or a constraint or a prior keeps the lengthscales or the noise far from "
        "the scales of the data: check their units.",
    ),
    "noise floor": Finding(
        "poor_fit",
        _HELD_BACK,
        "The targets have a variance of only {variance:.2g}, so that much noise blurs them. Standardise the targets, "
        "or lift the bound by giving the likelihood noise_constraint=gpytorch.constraints.GreaterThan({floor:.0e}).",
    ),
    "bound": Finding(
        "poor_fit", _HELD_BACK, "If you do not mean that bound, widen {name}_constraint=, or check the data's units."
    ),
    "edge of a prior": Finding(
        "poor_fit", _HELD_BACK, "That is the edge of its prior. If you do not mean it, give a wider prior."
    ),
    "frozen": Finding(
        "flattered",
        "No hyperparameter was fitted, since the model has none that requires a gradient.",
        "Unfreeze those that were learnt from the data, or drop refit=.",
    ),
    "frozen estimator": Finding(
        "flattered",
        "A FrozenEstimator is not fitted again in each fold, so the errors are too hopeful if it has seen these rows.",
        "Pass the estimator that it wraps.",
    ),
    "few neighbours": Finding(
        "approximate",
        _INFORMATION_UNUSED,
        "Try more neighbours, such as neighbors={more}, or neighbors=Informative({count}); " + _MOVE_LINEAR_TERMS,
    ),
    "few informative neighbours": Finding(
        "approximate",
        _INFORMATION_UNUSED,
        "Try more neighbours, such as neighbors=Informative({more}); " + _MOVE_LINEAR_TERMS,
    ),
    "untrained q": Finding(
        "approximate", _FAR_FROM_OPTIMUM, "Train the model for longer, or call fit(model, {arguments})."
    ),
    "other objective": Finding(
        "approximate",
        _FAR_FROM_OPTIMUM
        + " It suits the training rows better than that q does, as after training by PredictiveLogLikelihood.",
        "Train by that objective in each fold yourself, or call fit(model, {arguments}) to use the ELBO.",
    ),
    "restricted q": Finding(
        "approximate",
        "These figures describe a variational distribution q of full covariance. Your model's mean-field or point q "
        "would give these rows intervals typically {typical:.2f} times as wide, and at the narrowest {least:.2f} "
        "times.",
        "Use a CholeskyVariationalDistribution, or assess your own with cross_validate(model, folds, {arguments}, "
        "refit=True).",
    ),
    "unsettled q": Finding(
        "approximate",
        "The variational distribution did not converge{where}, so the predictions there are approximate.",
        "Check that the hyperparameters suit the data, or train the model again without those rows.",
    ),
    "sentences": Finding("{flag}", "{found}", "{remedy}"),  # Formats below 5 kept only the sentences of a problem.
}


class Problem(NamedTuple):
    """Something that went wrong in a fit or a route.

    Attributes:
        kind: A key of ``WORDS``.
        facts: The numbers and the names that its words mention.
        where: The folds in which it happened, or nothing if it concerns all rows.
    """

    kind: str
    facts: Mapping[str, float | str] = {}
    where: str = ""

    def finding(self) -> Finding:
        """Say what was found, and what to do about it."""
        where = f" in {self.where}" if self.where else ""
        return Finding(*(text.format(where=where, **self.facts) for text in WORDS[self.kind]))
