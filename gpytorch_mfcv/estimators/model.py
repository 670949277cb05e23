"""The GPyTorch model of an estimator: its scaling and its trend."""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import DirichletClassificationLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Transform

from .._support.host import to_numpy
from ..models.noise import is_usual
from ..models.trend import DEGREES, NamedTrend, count_terms
from .columns import Encoding

NOISE_FLOOR = 1e-6  # The noise is at least this share of the targets' variance.
# A column with a skewness above SKEW is softened, from this quantile of its positive values upwards.
SKEW, KNEE_QUANTILE = 1.0, 0.1
# A term of a trend is left out if less than this share of it is its own. float32 rounds by a tenth of that.
COLLINEAR = 1e-6


class TableGP(ExactGP):
    """The model of a table. It holds its data in their own units, and scales the inputs in ``forward``.

    The scales, and the floor under the noise, are learnt from whatever training data it is given in train mode. So
    in a refit they see each fold's training rows alone.

    Attributes:
        input_scale: The divisor of each column. It is 1 for indicators, and for columns that have a period.
        input_knee: A skewed column that is never negative is first softened to asinh(x / knee), which is straight near
            0 and a logarithm beyond the knee. Other columns have a knee of 0, and models of format 4 have none.
        input_names: The user's name for the column from which each input comes.
        seasons: The names of the seasons that its kernel has.
        held_trend: The trend of the estimator with its estimated coefficients, which is part of the mean. A trend that
            is estimated on top of it gives what it would without.
        to_user_units: The transform that takes its targets back to the user's, if there is one.
    """

    input_scale: Tensor
    is_scaled: Tensor
    input_names: list[str] | None = None
    seasons: tuple[str, ...] = ()
    held_trend: tuple[Polynomial, np.ndarray] | None = None
    to_user_units: Transform | None = None

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        likelihood: Likelihood,
        mean: Mean,
        kernel: Kernel,
        is_scaled: Tensor,
        may_soften: Tensor,
    ) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module = mean
        self.covar_module = kernel
        self.register_buffer("is_scaled", is_scaled)
        self.register_buffer("may_soften", may_soften)
        self._learn_scales()

    def set_train_data(
        self, inputs: Tensor | tuple[Tensor, ...] | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        super().set_train_data(inputs, targets, strict)
        if self.training:
            self.held_trend = None
            self._learn_scales()

    def forward(self, x: Tensor) -> MultivariateNormal:
        scaled = (self._softened(x) - self.input_centre) / self.input_scale
        mean = self.mean_module(scaled)
        if self.held_trend is not None:
            trend, coefficients = self.held_trend
            mean = mean + trend(x) @ x.new_tensor(coefficients)
        return MultivariateNormal(mean, self.covar_module(scaled))

    def _softened(self, x: Tensor) -> Tensor:
        knee = getattr(self, "input_knee", None)
        if knee is None or (knee.device.type == "cpu" and not knee.any()):  # A GPU would have to wait for the answer.
            return x
        return torch.where(knee > 0, (x / torch.where(knee > 0, knee, 1)).asinh(), x)

    def _learn_scales(self) -> None:
        """Learn from the training rows how to standardise the inputs, and set the floor of the noise."""
        (x,) = self.train_inputs
        if hasattr(self, "may_soften"):
            self.register_buffer("input_knee", x.new_tensor(_knees(to_numpy(x), to_numpy(self.may_soften))))
        x = self._softened(x)
        centre = x.mean(0, keepdim=True)
        spread = x.std(0, correction=0, keepdim=True)
        varies = spread > 1e-13 * centre.abs()
        self.register_buffer("input_centre", centre * self.is_scaled)
        self.register_buffer("input_scale", torch.where(self.is_scaled & varies, spread, 1))
        if not isinstance(self.likelihood, DirichletClassificationLikelihood):
            y = self.train_targets
            known = self.likelihood.noise_covar.noise
            if known.shape == y.shape:
                y = y[is_usual(known)]
            variance = y.var(correction=0).clamp_min(1e-20 * y.square().mean())
            floor = NOISE_FLOOR * torch.where(variance > 0, variance, 1)
            learnt = getattr(self.likelihood, "second_noise_covar", self.likelihood.noise_covar)
            learnt.raw_noise_constraint.lower_bound = floor.reshape(1)


def _knees(x: np.ndarray, may_soften: np.ndarray) -> np.ndarray:
    """Choose the knee of each skewed column, whose few huge values would otherwise crowd its other rows together."""
    knees = np.zeros(x.shape[1])
    for position in np.flatnonzero(may_soften):
        column = x[:, position]
        centred = column - column.mean()
        is_skewed = np.mean(centred**3) > SKEW * np.mean(centred**2) ** 1.5
        if is_skewed and column.min() >= 0 and len(np.unique(column)) > 2:
            knees[position] = np.quantile(column[column > 0], KNEE_QUANTILE)
    return knees


class Polynomial(NamedTrend):
    """A trend in the columns that take many values, without any term that those before it determine.

    Indicators would make it collinear. A trend that was stored in format 4 is not global, and has every term.
    """

    _terms: list[int] | None = None

    def __init__(self, name: str, matrix: np.ndarray, encoding: Encoding) -> None:
        numbers = [column.positions[0] for column in encoding.columns if column.kind != "category"]
        degree = DEGREES[name]
        self.is_global = True
        self._name = name
        self._places = [position for position in numbers if degree and len(np.unique(matrix[:, position])) > degree]
        count_terms(name, len(self._places))
        # These change no prediction, but keep map coordinates from being all but collinear.
        self._centre = matrix[:, self._places].mean(0)
        self._spread = matrix[:, self._places].std(0)
        self._terms = _independent_columns(self(torch.as_tensor(matrix, device="cpu")).numpy())
        if len(self._terms) >= len(matrix):
            raise ValueError(
                f"trend={name!r} in {len(self._places)} columns has a coefficient for each of the {len(matrix)} rows, "
                "which leaves nothing to fit: choose a smaller trend, or fewer columns"
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._name

    def __call__(self, x: Tensor) -> Tensor:
        z = (x[..., self._places] - x.new_tensor(self._centre)) / x.new_tensor(self._spread)
        z = torch.nn.functional.pad(z, (1, 0), value=1.0)
        if self._name == "quadratic":
            first, second = torch.triu_indices(z.shape[-1], z.shape[-1], device="cpu").tolist()
            z = z[..., first] * z[..., second]
        return z if self._terms is None else z[..., self._terms]

    def least_varied(self, matrix: np.ndarray) -> tuple[int, int] | None:
        """Find the column whose commonest value leaves the fewest other rows, and count those."""
        others = {}
        for column in self._places:
            counts = np.unique(matrix[:, column], return_counts=True)[1]
            others[column] = len(matrix) - counts.max()
        return min(others.items(), key=lambda item: item[1], default=None)


def _independent_columns(matrix: np.ndarray) -> list[int]:
    upper = np.asarray(np.linalg.qr(matrix, "r"))
    span = np.empty((len(upper), 0))
    kept = []
    for number, column in enumerate(upper.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)  # This second pass removes the rounding of the first.
        if np.linalg.norm(rest) > COLLINEAR * np.linalg.norm(column):
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
            kept.append(number)
    return kept
