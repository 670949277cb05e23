"""The distribution of classes."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.memory import chunk_length
from .predictive import Predictive

DRAWS = 1024  # The softmax of the regressions is averaged over this many draws.


def class_errors(probabilities: Tensor, labels: Tensor) -> Tensor:
    """Subtract each class's probability from its 0 or 1, ``(..., values, classes)``."""
    truth = labels.long().unsqueeze(-1) == torch.arange(probabilities.shape[-1], device=labels.device)
    return truth.to(probabilities.dtype) - probabilities


def brier_terms(probabilities: Tensor, labels: Tensor) -> Tensor:
    """Sum the squared errors over the classes. With two classes, the custom is to take that of class 1 alone."""
    terms = class_errors(probabilities, labels).square()
    return terms[..., 1] if terms.shape[-1] == 2 else terms.sum(-1)


class Categorical(Predictive):
    """A probability for each class. The observations are the numbers of their classes, from 0.

    Args:
        probabilities: ``(values, classes)``.
        is_ordinal: Whether more than two classes have an order.
        log_scores: The log probabilities of the targets, if they are known more exactly than the probabilities are.
        latent_mean, latent_variance: The moments of the function behind the classes, if there is one.
    """

    kind = "categorical"
    is_discrete = True
    limitation = "for a classifier: use its probabilities, plots.reliability or the criterion 'log'"
    probabilities: Tensor

    def __init__(
        self,
        probabilities: Tensor,
        target: Tensor | None = None,
        is_ordinal: bool = False,
        log_scores: Tensor | None = None,
        latent_mean: Tensor | None = None,
        latent_variance: Tensor | None = None,
    ) -> None:
        self.probabilities = probabilities
        self.target = target
        self.is_ordered = is_ordinal or probabilities.shape[-1] == 2
        classes = torch.arange(probabilities.shape[-1], dtype=probabilities.dtype, device=probabilities.device)
        self.mean = probabilities @ classes
        self.variance = (probabilities * (classes - self.mean.unsqueeze(-1)).square()).sum(-1)
        self._log_scores = log_scores
        self._latent_mean = latent_mean
        self._latent_variance = latent_variance

    @classmethod
    def of_regressions(cls, mean: Tensor, variance: Tensor, target: Tensor | None = None) -> Categorical:
        """Average the softmax of a normal function for each class, ``(classes, values)``, over fixed draws.

        The softmax of the means would be off by up to 0.2.
        """
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(len(mean), scramble=True, seed=0)
            points = engine.draw(DRAWS // 2, dtype=torch.float64)
        z = torch.special.ndtri(points.clamp(1e-9, 1 - 1e-9))
        z = torch.cat([z, -z]).to(mean).T.unsqueeze(1)
        length = chunk_length(mean, z.numel(), 2, 4)
        deviation = variance.clamp_min(0).sqrt()
        parts = []
        for centre, spread in zip(mean.split(length, -1), deviation.split(length, -1), strict=True):
            draws = torch.addcmul(centre.unsqueeze(-1), spread.unsqueeze(-1), z)
            parts.append(draws.softmax(0).mean(-1).T)
        return cls(torch.cat(parts), target)

    def errors(self, y: Tensor | None = None) -> Tensor:
        """Compute the errors. If the classes have no order, an error is the probability of the wrong classes."""
        return super().errors(y) if self.is_ordered else 1 - self.log_density(y).exp()

    def squared_errors(self, y: Tensor | None = None) -> Tensor:
        """Give the terms of the Brier score."""
        return brier_terms(self.probabilities, self.observed(y))

    def log_density(self, y: Tensor | None = None) -> Tensor:
        """Compute the log probabilities.

        A probability of 0 counts as the least positive number, to keep means finite.
        """
        if y is None and self._log_scores is not None:
            return self._log_scores
        labels = self.observed(y)
        count = self.probabilities.shape[-1]
        if y is not None and ((y != y.round()) | (y < 0) | (y >= count)).any():
            raise ValueError(f"y must hold the numbers of the classes, from 0 to {count - 1}")
        own = self.probabilities.gather(-1, labels.long().unsqueeze(-1)).squeeze(-1)
        return own.clamp_min(torch.finfo(own.dtype).tiny).log()

    def crps(self, y: Tensor | None = None) -> Tensor:
        """Compute the ranked probability score of ordered classes, which for two classes is the Brier score."""
        if not self.is_ordered:
            return super().crps(y)
        return class_errors(self.probabilities, self.observed(y)).cumsum(-1).square().sum(-1)

    def latent_mean(self) -> Tensor:
        return super().latent_mean() if self._latent_mean is None else self._latent_mean.clone()

    def latent_variance(self) -> Tensor:
        return super().latent_variance() if self._latent_variance is None else self._latent_variance.clone()

    def fields(self) -> dict[str, object]:
        return {
            "probabilities": self.probabilities,
            "target": self.target,
            "is_ordinal": self.is_ordered,
            "log_scores": self._log_scores,
            "latent_mean": self._latent_mean,
            "latent_variance": self._latent_variance,
        }
