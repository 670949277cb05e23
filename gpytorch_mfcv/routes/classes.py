"""A Dirichlet model's regressions, one for each class, as the predictions of one classifier."""

from __future__ import annotations

import torch
from torch import Tensor

from ..held_out.dependence import Dependence
from ..runtime.lazy import lazy
from ..runtime.memory import chunk_length
from .base import Predictions

DRAWS = 1024


def mean_softmax(mean: Tensor, variance: Tensor) -> Tensor:
    """From independent normal distributions, ``(classes, rows)``, to ``(rows, classes)``, by fixed quasi-random draws.

    The softmax of the mean would be off by up to 0.2.
    """
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(len(mean), scramble=True, seed=0).draw(DRAWS // 2, dtype=torch.float64)
    z = torch.special.ndtri(points.clamp(1e-9, 1 - 1e-9))
    z = torch.cat([z, -z]).to(mean).T.unsqueeze(1)
    length = chunk_length(mean, z.numel(), 2, 4)
    chunks = zip(mean.split(length, -1), variance.clamp_min(0).sqrt().split(length, -1), strict=True)
    return torch.cat([torch.addcmul(m.unsqueeze(-1), s.unsqueeze(-1), z).softmax(0).mean(-1).T for m, s in chunks])


class FromRegressions(Predictions):
    """A row's noise gives its class away, so only the held-out function is used."""

    family = "classes"
    has_fold_density = False
    limitation = "for a classifier: use its probabilities, or the criterion 'log'"

    def __init__(self, inner: Predictions) -> None:
        if len(inner.batch) != 1 or inner.cells.tasks or inner.cells.observed is not None:
            raise ValueError("a Dirichlet model is read as a classifier only if its batch is its classes, with no mask")
        super().__init__(inner.folds, inner.cells, torch.Size(), inner.device)
        self.inner = inner
        self.route = inner.route
        self._probabilities = mean_softmax(inner.mean.detach(), inner.latent_variance().detach().expand_as(inner.mean))
        self.target = inner.target.argmax(0).to(inner.mean.dtype)
        classes = torch.arange(inner.batch[0]).to(self.target)
        self.mean = self._probabilities @ classes
        self.variance = self._probabilities @ classes.square() - self.mean.square()
        self.residuals = self.target - self.mean
        self.is_ordered = len(classes) == 2
        if not self.is_ordered:  # the numbers of the classes mean nothing
            self.residuals = 1 - self.log_scores().exp()

    def probabilities(self) -> Tensor:
        return self._probabilities

    def log_scores(self) -> Tensor:
        own = self._probabilities.gather(-1, self.target.long().unsqueeze(-1)).squeeze(-1)
        return own.clamp_min(torch.finfo(own.dtype).tiny).log()

    def quantile_residuals(self) -> Tensor:
        raise self.lacks("a quantile residual or an interval of a class (see plots.reliability)")

    @lazy
    def fold_quadratic(self) -> Tensor:
        raise self.lacks("the joint density of a fold, which 'pseudo' and the chi-square tests need,")

    def fold_log_density(self) -> Tensor:
        return self.fold_quadratic

    def measure_dependence(self) -> Dependence | None:
        dependence = self.inner.dependence
        return None if dependence is None else dependence.averaged(self.inner.batch, 0).for_other_errors()
