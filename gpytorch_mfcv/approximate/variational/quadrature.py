"""Integrals of a likelihood over a normal distribution of f.

GPyTorch's 20 Gauss-Hermite nodes miss a likelihood that is narrow beside the spread of f, as that of a large count is.
Here Gauss-Legendre panels cover the normal distribution, and grow geometrically from each point where the integrand may
change fast: the peak of the likelihood, the peak of the integrand, and f = 0, where link functions bend.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from ..._support.memory import chunk_length
from ..._support.process import private_seed
from ...held_out.normal import LOG_2PI
from .conditional import Conditional, can_be_summed, distribution_function, summed_probabilities, support_of
from .latent import Normals
from .likelihood import peak_of

# These are edges of panels. All are in standard deviations of f, except AROUND_ZERO, which is in f itself.
ACROSS = np.arange(-8.0, 8.5, 2.0)
ACROSS_FOR_MOMENTS = np.arange(-10.0, 16.5, 2.0)  # The second moment of exp(f) lies far above the mean.
AROUND_PEAK = np.concatenate([-(4.0 ** np.arange(-7, 2)), [0], 4.0 ** np.arange(-7, 2)])
AROUND_ZERO = np.array([-27.0, -9, -3, -1, 0, 1, 3, 9, 27])
DRAWS = 999  # This many draws stand in for a distribution function that is not known.
FEW_NODES = (7, 10)  # Gauss-Hermite rules of these sizes agree where the likelihood is wide beside the spread of f.


class Integrals:
    """The integrals for some rows. Nodes lead, and are in standard deviations z from the mean of f.

    Args:
        rows: The row in the conditional of each distribution of f.
    """

    def __init__(self, conditional: Conditional, latent: Normals, rows: Tensor) -> None:
        self._conditional = conditional
        self._latent = latent
        self.rows = rows
        self._mean = latent.mean
        self._deviation = latent.variance.clamp_min(1e-30).sqrt()

    def take(self, some: slice | Tensor) -> Integrals:
        return Integrals(self._conditional, self._latent.take(some), self.rows[some])

    def in_chunks(self) -> Iterator[tuple[slice, Integrals]]:
        """Yield as many rows at a time as fit in memory, each time with their slice."""
        length = chunk_length(self._mean, 512, 2, 12)
        for start in range(0, len(self.rows), length):
            some = slice(start, start + length)
            yield some, self.take(some)

    def law_at_mean(self) -> Any:
        return self._law(torch.zeros_like(self._mean))

    def probabilities(self) -> Tensor:
        """Compute the probability of each class, ``(rows, classes)``."""
        law, weights = self._wide_rule()
        probs = law.probs  # type: ignore[attr-defined]
        table = probs if isinstance(law, distributions.Categorical) else torch.stack([1 - probs, probs], -1)
        return (weights.unsqueeze(-1) * table).sum(0)

    def moments(self) -> Tensor:
        """Compute the mean and the variance of the observations, ``(2, rows)``."""
        law, weights = self._wide_rule()
        try:
            means = law.mean
            variances = law.variance
        except NotImplementedError:
            draws = self._draws()
            return torch.stack([draws.mean(0), draws.var(0)])
        # A moment may be infinite at a node that has no weight.
        mean = torch.where(weights > 0, weights * means, 0).sum(0)
        variance = torch.where(weights > 0, weights * (variances + (means - mean).square()), 0).sum(0)
        return torch.stack([mean, variance])

    def log_density(self, y: Tensor, peak: Tensor | None = None) -> Tensor:
        peak = self._around_peak(y) if peak is None else peak
        mode = peak_of(lambda z: self._log_prob(z, y) - z.square() / 2, self._mean) + self._column(AROUND_PEAK)
        z, log_weights = self._rule([self._column(ACROSS), self._around_zero(), peak, mode], 8)
        return (self._log_prob(z, y) + log_weights).logsumexp(0)

    def scores(self, y: Tensor, shares: Tensor) -> Tensor:
        """Compute the log densities and the quantile residuals, ``(2, rows)``.

        A count spans a range of probabilities, of which it gets the given share. That is uniform if the model is right.
        """
        peak = self._around_peak(y)
        density = self.log_density(y, peak)
        law, weights = self._rule_for_step(peak, 4)
        at_most = distribution_function(law, y)
        if at_most is None and can_be_summed(law):
            at_most = summed_probabilities(law, y)
        if at_most is None:
            draws = self._draws()
            below = ((draws < y).sum(0) + shares * ((draws == y).sum(0) + 1)) / (DRAWS + 1)
        else:
            below = (weights * at_most).sum(0)
            if getattr(support_of(law), "is_discrete", False):
                below = below - (1 - shares) * torch.minimum(density.exp(), below)
        return torch.stack([density, torch.special.ndtri(below.clamp(1e-12, 1 - 1e-12))])

    def at_most(self, y: Tensor, error: float) -> Tensor:
        """Compute P(Y ≤ y): by few nodes where two such rules agree within the error, and elsewhere by panels."""
        estimates = []
        for count in FEW_NODES:
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
            estimates.append(_averaged(self._law(self._column(nodes)), self._column(weights / weights.sum()), y))
        rough, probability = estimates
        unsure = ((rough - probability).abs() > error).nonzero().squeeze(-1)
        if len(unsure):
            narrow = self.take(unsure)
            peak = narrow._around_peak(y[unsure])
            probability[unsure] = _averaged(*narrow._rule_for_step(peak, 6), y[unsure])
        return probability

    def _wide_rule(self) -> tuple[Distribution, Tensor]:
        """Give the distributions at nodes that reach far enough for moments, and their weights."""
        z, log_weights = self._rule([self._column(ACROSS_FOR_MOMENTS), self._around_zero().clamp(-10, 16)], 8)
        return self._law(z), log_weights.softmax(0)

    def _rule_for_step(self, peak: Tensor, order: int) -> tuple[Distribution, Tensor]:
        """Give the distributions and weights for P(Y ≤ y), which falls fastest in f at the peak of the likelihood."""
        z, log_weights = self._rule([self._column(ACROSS), peak.clamp(-8, 8)], order)
        return self._law(z), log_weights.softmax(0)

    def _around_peak(self, y: Tensor) -> Tensor:
        return peak_of(lambda z: self._log_prob(z, y), self._mean) + self._column(AROUND_PEAK)

    def _around_zero(self) -> Tensor:
        return (self._column(AROUND_ZERO) - self._mean) / self._deviation

    def _column(self, values: np.ndarray) -> Tensor:
        return self._mean.new_tensor(values).unsqueeze(-1).expand(-1, len(self.rows))

    def _law(self, z: Tensor) -> Distribution:
        return self._conditional.law(self._mean + self._deviation * z, self.rows)

    def _log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        values = self._conditional.log_prob(self._mean + self._deviation * z, y, self.rows)
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _rule(self, edges: list[Tensor], order: int) -> tuple[Tensor, Tensor]:
        """Give the nodes, and the logarithms of weights that include the normal density."""
        ordered = torch.cat(edges).sort(0).values
        half = ordered.diff(dim=0) / 2
        nodes, weights = (self._column(x).unsqueeze(1) for x in np.polynomial.legendre.leggauss(order))
        z = (ordered[:-1] + half * (1 + nodes)).flatten(0, 1)
        return z, (half.log() + weights.log()).flatten(0, 1) - (z.square() + LOG_2PI) / 2

    def _draws(self) -> Tensor:
        law = self._law(self._column(scipy.special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)))
        try:
            with private_seed(0, self._mean.device):
                return law.sample()
        except NotImplementedError:
            raise TypeError(
                f"the {type(law).__name__} of this likelihood has no sample method: give it one, or else a mean, a "
                "variance, and either a cdf method or a support of whole numbers from 0"
            ) from None


def _averaged(law: Distribution, weights: Tensor, y: Tensor) -> Tensor:
    at_most = distribution_function(law, y)
    return (weights * (summed_probabilities(law, y) if at_most is None else at_most)).sum(0)
