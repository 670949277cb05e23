"""From a normal distribution of f to that of the observation: its moments, its density and its quantile residual.

GPyTorch's 20 Gauss-Hermite nodes miss a likelihood that is narrow beside the spread of f, as that of a large count is.
Here Gauss-Legendre panels cover the normal distribution, and grow geometrically from each place where the integrand
may change fast: the peak of the likelihood, the peak of the integrand, and f = 0, where link functions bend.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor, distributions

from ...runtime.host import to_numpy
from ...runtime.memory import chunk_length
from ...runtime.process import private_seed
from ..base import LOG_2PI, log_density
from .latent import Normals
from .likelihood import RowLikelihood, peak_of

# Edges of panels. In standard deviations of f: across its distribution, and on either side of a peak. Then in f.
ACROSS = np.arange(-8.0, 8.5, 2.0)
ACROSS_FOR_MOMENTS = np.arange(-10.0, 16.5, 2.0)  # the second moment of exp(f) lies far above the mean
AROUND_PEAK = np.concatenate([-(4.0 ** np.arange(-7, 2)), [0], 4.0 ** np.arange(-7, 2)])
AROUND_ZERO = np.array([-27.0, -9, -3, -1, 0, 1, 3, 9, 27])
DRAWS = 999  # for a distribution whose distribution function is not known


class Moments(NamedTuple):
    """``probabilities`` is ``(rows, classes)``, with no columns unless the observations are classes."""

    mean: Tensor
    variance: Tensor
    probabilities: Tensor


class Predictive(NamedTuple):
    mean: Tensor
    variance: Tensor
    probabilities: Tensor
    log_density: Tensor
    quantile_residual: Tensor


def moments_of(likelihood: RowLikelihood, latent: Normals, rows: Tensor | None = None) -> Moments:
    """``rows`` gives the row of each marginal. By default they are all rows, in order."""
    rows = torch.arange(len(latent.mean), device=latent.mean.device) if rows is None else rows
    if likelihood.noise is not None:
        return Moments(latent.mean, latent.variance + likelihood.noise[rows], latent.mean.new_empty(len(rows), 0))
    if likelihood.is_probit:
        z = latent.mean * (1 + latent.variance).rsqrt()
        both = torch.special.log_ndtr(torch.stack([-z, z], -1)).exp()
        return Moments(both[:, 1], both.prod(-1), both)
    parts = [integrals.moments() for integrals in _in_chunks(likelihood, latent, rows)]
    return Moments(*map(torch.cat, zip(*parts, strict=True)))


def _in_chunks(likelihood: RowLikelihood, latent: Normals, rows: Tensor) -> Iterator[_Integrals]:
    length = chunk_length(latent.mean, 512, 2, 12)
    for start in range(0, len(rows), length):
        some = slice(start, start + length)
        yield _Integrals(likelihood, Normals(*(x[some] for x in latent)), rows[some])


def predictive_of(likelihood: RowLikelihood, latent: Normals, rows: Tensor) -> Predictive:
    """Classes have no use for quantile residuals, and get NaN."""
    target = likelihood.target[rows]
    moments = moments_of(likelihood, latent, rows)
    if likelihood.noise is not None:
        errors = target - moments.mean
        return Predictive(*moments, log_density(errors, moments.variance), errors * moments.variance.rsqrt())
    if likelihood.is_probit:
        z = latent.mean * (1 + latent.variance).rsqrt()
        return Predictive(*moments, torch.special.log_ndtr((2 * target - 1) * z), z * torch.nan)
    # A row gets the same share in every fold that scores it.
    shares = torch.tensor(np.random.default_rng(0).random(len(likelihood.target)), device=rows.device)
    parts = [integrals.at_targets(shares[integrals.rows]) for integrals in _in_chunks(likelihood, latent, rows)]
    return Predictive(*moments, *map(torch.cat, zip(*parts, strict=True)))


class _Integrals:
    """Nodes lead, and are in standard deviations z from the mean of f."""

    def __init__(self, likelihood: RowLikelihood, latent: Normals, rows: Tensor) -> None:
        self.likelihood = likelihood
        self.rows = rows
        self.mean = latent.mean
        self.deviation = latent.variance.clamp_min(1e-30).sqrt()

    def at_targets(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The log densities and the quantile residuals."""
        peak = peak_of(self._log_prob, self.mean) + self._column(AROUND_PEAK)
        mode = peak_of(lambda z: self._log_prob(z) - z.square() / 2, self.mean) + self._column(AROUND_PEAK)
        z, log_weights = self._rule([self._column(ACROSS), self._around_zero(), peak, mode], 8)
        density = (self._log_prob(z) + log_weights).logsumexp(0)
        if self.likelihood.family == "classes":
            return density, density * torch.nan
        below = self._probability_below(peak, density.exp(), shares)
        return density, torch.special.ndtri(below.clamp(1e-12, 1 - 1e-12))

    def moments(self) -> Moments:
        z, log_weights = self._rule([self._column(ACROSS_FOR_MOMENTS), self._around_zero().clamp(-10, 16)], 8)
        weights = log_weights.softmax(0)
        law = self._law(z)
        if self.likelihood.family != "classes":
            return Moments(*self._moments(law, weights), z.new_empty(len(self.rows), 0))
        table = law.probs if isinstance(law, distributions.Categorical) else torch.stack([1 - law.probs, law.probs], -1)
        probabilities = (weights.unsqueeze(-1) * table).sum(0)
        classes = torch.arange(table.shape[-1]).to(z)
        mean = probabilities @ classes
        return Moments(mean, (probabilities * (classes - mean.unsqueeze(-1)).square()).sum(-1), probabilities)

    def _around_zero(self) -> Tensor:
        return (self._column(AROUND_ZERO) - self.mean) / self.deviation

    def _column(self, values: np.ndarray) -> Tensor:
        return self.mean.new_tensor(values).unsqueeze(-1).expand(-1, len(self.rows))

    def _law(self, z: Tensor) -> Any:
        return self.likelihood.law(self.mean + self.deviation * z, self.rows)

    def _log_prob(self, z: Tensor) -> Tensor:
        values = self.likelihood.log_prob(self.mean + self.deviation * z, self.rows)
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _rule(self, edges: list[Tensor], order: int) -> tuple[Tensor, Tensor]:
        """Nodes, and the logarithms of weights that include the normal density."""
        ordered = torch.cat(edges).sort(0).values
        half = ordered.diff(dim=0) / 2
        nodes, weights = (self._column(x).unsqueeze(1) for x in np.polynomial.legendre.leggauss(order))
        z = (ordered[:-1] + half * (1 + nodes)).flatten(0, 1)
        return z, (half.log() + weights.log()).flatten(0, 1) - (z.square() + LOG_2PI) / 2

    def _moments(self, law: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        try:
            means = law.mean
            variances = law.variance
        except NotImplementedError:
            draws = self._draws()
            return draws.mean(0), draws.var(0)
        # A moment may be infinite at a node that has no weight.
        mean = torch.where(weights > 0, weights * means, 0).sum(0)
        return mean, torch.where(weights > 0, weights * (variances + (means - mean).square()), 0).sum(0)

    def _probability_below(self, peak: Tensor, mass: Tensor, shares: Tensor) -> Tensor:
        """P(Y < y), and a random share of P(Y = y). It is uniform if the model is right."""
        target = self.likelihood.target[self.rows]
        z, log_weights = self._rule([self._column(ACROSS), peak.clamp(-8, 8)], 4)
        at_most = _distribution_function(self._law(z), target)
        if at_most is None:
            draws = self._draws()
            return ((draws < target).sum(0) + shares * ((draws == target).sum(0) + 1)) / (DRAWS + 1)
        total = (log_weights.softmax(0) * at_most).sum(0)
        return total - (1 - shares) * torch.minimum(mass, total) if self.likelihood.family == "counts" else total

    def _draws(self) -> Tensor:
        law = self._law(self._column(scipy.special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)))
        with private_seed(0, self.mean.device):
            return law.sample()


def _distribution_function(law: Any, y: Tensor) -> Tensor | None:
    """P(Y ≤ y). Torch lacks it for the four stock likelihoods, for which SciPy computes it on the host."""
    target = to_numpy(y)
    if type(law) is distributions.Poisson:
        values = scipy.special.pdtr(target, to_numpy(law.rate))
    elif type(law) is distributions.NegativeBinomial:
        values = scipy.special.betainc(to_numpy(law.total_count.clamp_min(1e-300)), target + 1, to_numpy(1 - law.probs))
    elif type(law) is distributions.Beta:
        values = scipy.special.betainc(to_numpy(law.concentration1), to_numpy(law.concentration0), target)
    elif type(law) is distributions.StudentT:
        values = scipy.special.stdtr(to_numpy(law.df), to_numpy((y - law.loc) / law.scale))
    else:
        try:
            return law.cdf(y)
        except NotImplementedError:
            return None
    return y.new_tensor(values)
