"""The models that a regressor may fit to a table, and the choice among them by cross-validation."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import ZeroMean
from torch.distributions import ExpTransform, Transform

from .._support.host import to_numpy
from .._support.problems import Held, warn_again
from .._support.process import muted
from ..aliases import TrendLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..fitted import Fitted, fit_by
from ..fitting.fit import unfitted
from ..fitting.recipe import Recipe
from ..held_out.power import InversePower
from ..results.comparing import compare
from ..results.ranking import Ranking
from ..results.result import CVResult
from .base import building, default_folds, table_model
from .columns import Encoding
from .kernel import kernel_for, series_kernel
from .model import Polynomial, TableGP
from .power import fit_with_power
from .ways import FAILURES, is_auto

MOST_RANKED = 400  # The candidates of a larger table are ranked on this many random rows.
LEAST_GAIN = 0.05  # In a table that has numbers too, a series must lower the CRPS by this share.


class Candidate(NamedTuple):
    """One model. The fields are part of the stored format.

    Attributes:
        is_series: Whether its kernel is that of a series, and not the plain one or the user's.
    """

    is_series: bool
    trend: TrendLike
    transform: str | None

    @property
    def name(self) -> str:
        parts = ["series" if self.is_series else "plain"]
        parts += [] if self.trend in (None, "constant") else [f"{self.trend} trend"]
        return ", ".join(parts + ([] if self.transform is None else [self.transform]))


class Fitting(NamedTuple):
    """A candidate's fit, with any transform that leads back to the units of the targets."""

    candidate: Candidate
    fitted: Fitted
    back: Transform | None


class _Trial(NamedTuple):
    """A candidate's fit, the warnings that it has held back, and its held-out predictions with their CRPS."""

    fitting: Fitting
    warnings: Held
    result: CVResult
    crps: float


@dataclass(frozen=True)
class Regression:
    """An encoded table, with all that its candidates share.

    Attributes:
        y, variances: The targets in their own units, and any known noise of each.
        groups: The number of each row's group, if the fit was given groups.
        kernel: The plain kernel or the user's, which is only copied.
        softens, tries_rough_part: Whether to soften skewed columns, and whether that kernel may get a rough part.
        least: A number with the sign of the least target that must have a density.
    """

    x: np.ndarray
    y: np.ndarray
    variances: np.ndarray | None
    groups: np.ndarray | None
    least: float
    encoding: Encoding
    kernel: Kernel
    softens: bool
    tries_rough_part: bool
    neighbors: Neighbors | None
    starts: int | None
    device: str | torch.device | None

    @classmethod
    def behind(cls, fitting: Fitting, encoding: Encoding, groups: np.ndarray | None) -> Regression:
        """Recover the table of a fit, with its kernel as it was before."""
        model, _, recipe = unfitted(fitting.fitted)
        (x,) = model.train_inputs
        y = model.train_targets if fitting.back is None else fitting.back(model.train_targets)
        is_known = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
        variances = to_numpy(model.likelihood.noise_covar.noise) if is_known else None
        least = y.min().item()
        if isinstance(fitting.back, InversePower):  # Rounding may have moved a 0.
            least = -1.0 if fitting.back.knee is not None else 0.0 if fitting.back.shift else 1.0
            y = y.masked_fill(fitting.back.is_zero(model.train_targets), 0.0)
        kernel = kernel_for(None, encoding, torch.Size()) if fitting.candidate.is_series else model.covar_module
        tries_rough_part = fitting.candidate.is_series or recipe.tries_rough_part
        options = (kernel, bool(model.may_soften.any()), tries_rough_part, recipe.neighbors, recipe.starts, x.device)
        return cls(to_numpy(x), to_numpy(y), variances, groups, least, encoding, *options)

    def among(self, rows: np.ndarray) -> Regression:
        variances = None if self.variances is None else self.variances[rows]
        groups = None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        return replace(self, x=self.x[rows], y=self.y[rows], variances=variances, groups=groups)

    def model(self, candidate: Candidate) -> TableGP:
        """Build a candidate's model, not yet fitted."""
        with building(self.device):
            y = torch.tensor(np.log(self.y) if candidate.transform == "log" else self.y)
            kernel = series_kernel(self.encoding) if candidate.is_series else copy.deepcopy(self.kernel)
            model = table_model(self.x, y, _likelihood(self.variances), ZeroMean(), kernel, self.encoding, self.softens)
        model.to_user_units = ExpTransform() if candidate.transform == "log" else None
        model.seasons = tuple(self.encoding.seasons) if candidate.is_series else ()
        return model

    def fit(self, candidate: Candidate, progress: bool | None = None) -> Fitting:
        model = self.model(candidate)
        trend = candidate.trend
        if isinstance(trend, str) and (trend != "constant" or self.neighbors is not None):
            trend = Polynomial(trend, self.x, self.encoding)
        tries_rough_part = self.tries_rough_part and not candidate.is_series
        recipe = Recipe(trend, self.neighbors, self.starts, tries_rough_part=tries_rough_part)
        if candidate.transform == "power":
            return Fitting(candidate, *fit_with_power(model, model.train_targets, recipe, self.least, progress))
        return Fitting(candidate, fit_by(model, recipe, progress), model.to_user_units)

    def choose(self, candidates: list[Candidate], progress: bool | None = None) -> tuple[Fitting, Ranking | None]:
        """Fit the candidate with the least CRPS under the table's default folds, or the last if none can be scored."""
        if len(candidates) == 1:
            return self.fit(candidates[0], progress), None
        rows = np.sort(np.random.RandomState(0).permutation(len(self.y))[:MOST_RANKED])
        sample = self if len(rows) == len(self.y) else replace(self.among(rows), neighbors=None)
        trials = sample._trials(candidates)
        if not trials:
            return self.fit(candidates[-1], progress), None
        with muted():
            ranking = compare({name: trial.result for name, trial in trials.items()}, "crps")
        best = trials[str(ranking.best)]
        if sample is not self:
            return self.fit(best.fitting.candidate, progress), ranking
        warn_again(best.warnings)
        return best.fitting, ranking

    def _trials(self, candidates: list[Candidate]) -> dict[str, _Trial]:
        """Try the candidates. If the table has numbers and a series gains little there, keep only the plain one."""
        first, *others, last = candidates
        series, plain = self._trial(first), self._trial(last)
        gains_little = self.encoding.has_numbers and series and plain and series.crps > (1 - LEAST_GAIN) * plain.crps
        trials = [plain] if gains_little else [plain, series, *map(self._trial, others)]
        return {trial.fitting.candidate.name: trial for trial in trials if trial is not None}

    def _trial(self, candidate: Candidate) -> _Trial | None:
        """Fit and score a candidate, unless that fails, as where a fold has too few rows for its trend."""
        with muted() as held, suppress(*FAILURES):
            fitting = self.fit(candidate, False)
            warnings = list(held)
            folds = default_folds(self.x, self.encoding, self.groups, None)
            result = fitting.fitted.cross_validate(folds, refit=False, progress=False)
            result = result if fitting.back is None else result.transformed(fitting.back)
            if math.isfinite(crps := -result.score("crps").item()):
                return _Trial(fitting, warnings, result, crps)
        return None


def candidates_for(table: Regression, has_series: bool, trend: str | None, transform: str | None) -> list[Candidate]:
    """List the models that the user's arguments leave open. The plain one comes last."""
    plain = Candidate(False, "constant" if is_auto(trend) else trend, None if is_auto(transform) else transform)
    if not has_series or not np.ptp(table.y):
        return [plain]
    trends = ["constant", "linear"] if is_auto(trend) else [trend]
    transforms = [None, "power"] if is_auto(transform) and table.variances is None else [plain.transform]
    return [*(Candidate(True, *own) for own in product(trends, transforms)), plain]


def _likelihood(variances: np.ndarray | None) -> Likelihood:
    """Make a likelihood without a floor on its noise. The model sets its own, which follows the targets' units."""
    if variances is None:
        return GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    known = torch.tensor(variances, device="cpu")
    likelihood = FixedNoiseGaussianLikelihood(known + 1, learn_additional_noise=True, noise_constraint=GreaterThan(0.0))
    likelihood.noise_covar.noise = known
    return likelihood
