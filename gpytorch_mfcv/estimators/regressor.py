"""The regressor."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import torch
from gpytorch.kernels import Kernel
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from .._support.host import to_numpy
from .._support.problems import warn
from .._support.process import muted
from .._support.progress import showing
from ..aliases import ArrayLike, FoldsLike, LabelsLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..cross_validation import Request, assess_fit
from ..fitted import Fitted
from ..fitting.calibrated import moments_of
from ..fitting.fit import can_be_repeated, is_flattered, is_same
from ..held_out.normal import Normal
from ..held_out.power import InversePower
from ..held_out.predictive import Predictive, check_level
from ..held_out.record import Caller, Names
from ..held_out.warped import Warped, warn_of_runaway
from ..models.trend import DEGREES
from ..results.marginals import Marginals, marginals_of
from ..results.result import CVResult, held_out_of, with_closed_form
from ..tables.cells import Given
from ..tables.column import read_column
from ..tables.frames import pandas_index, row_name
from .base import TableEstimator, is_series
from .candidates import Candidate, Fitting, Regression, candidates_for
from .kernel import kernel_for
from .power import keeping_total
from .refits import refitted
from .samples import joint_samples
from .table import Table, numbers_of
from .ways import means_at, neighbors_for

FEW_FOLDS = 20  # More folds than this, unless they are forecasts, have had next to no say in the choice of the model.


class GPRegressor(RegressorMixin, TableEstimator):
    """A Gaussian process for a table of numbers, flags, dates and categories, in any units.

    Args:
        kernel: A GPyTorch kernel, which is copied. It addresses columns by their position in ``X``, and sees them
            standardised. A column keeps its own units, which for dates are days, if the kernel has a period along it,
            or is not one of GPyTorch's usual kernels and depends on more than distances over a lengthscale, as
            Hamming's does. By default, Matérn 5/2 with a lengthscale for each column, to which a rough Matérn 1/2 is
            added where that helps. A table with one column of dates is a series: it may instead get a trend, a
            wandering level and its seasons, if those forecast it better.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"`` in the numbers and dates, or ``None`` for a mean of 0. By
            default it is a constant, and a series with the default kernel also tries a linear one.
        transform: ``"power"`` models the power of the targets, from 0 to 1.5, that makes them likeliest. It takes zeros
            and negative targets too, and if none is negative it predicts nothing negative. ``"log"`` models their
            logarithm. Predictions and results stay in the targets' own units. By default there is none, and a series
            with the default kernel also tries the power.
        neighbors: As for :func:`~gpytorch_mfcv.fit`. By default there are none up to a few thousand rows. Beyond that
            the fit uses 30, and predictions take the route that does best on a held-out sample: 30 or more neighbours,
            inducing points, or the exact posterior.
        starts: As for :func:`~gpytorch_mfcv.fit`.
        device: Where the model is kept. By default, on torch's default device.
        calibration: The folds whose held-out errors correct the intervals, as for :meth:`.Fitted.calibrate`. By default
            they are the default folds of :meth:`cross_validate`. ``None`` leaves the intervals of the Gaussian model.

    Attributes:
        model_: The GPyTorch model, which holds the encoded columns, the targets after any transform, and the trend.
        fitted_: Its :class:`~gpytorch_mfcv.Fitted`, which prints the hyperparameters and any calibration.
        neighbors_, route_: The neighbours from which it predicts, or ``None``, and a description of how it predicts.
        ranking_: The :class:`~gpytorch_mfcv.Ranking` of the models that were tried, or ``None`` if there was only one.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = GPRegressor().fit(X[:100, :4], y[:100])
        >>> model.predict_interval(X[100:103, :4]).shape, model.route_
        ((3, 2), 'exact')
    """

    __module__ = "gpytorch_mfcv.estimators"  # the name under which it is pickled

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: Literal["auto", "constant", "linear", "quadratic"] | None = "auto",
        transform: Literal["auto", "power", "log"] | None = "auto",
        neighbors: Neighbors | Literal["auto"] | None = "auto",
        starts: int | None = None,
        device: str | torch.device | None = None,
        calibration: FoldsLike | Literal["auto"] = "auto",
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.transform = transform
        self.neighbors = neighbors
        self.starts = starts
        self.device = device
        self.calibration = calibration

    @property
    def transform(self) -> Literal["auto", "power", "log"] | None:
        """Set it as any other parameter, and read it with ``get_params``."""
        raise AttributeError(
            "scikit-learn takes whatever has a 'transform' for a transformer: read get_params()['transform'] instead"
        )

    @transform.setter
    def transform(self, value: Literal["auto", "power", "log"] | None) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Give the parameters.

        Args:
            deep: Whether to include those of parameters that are estimators. None of them is.

        Returns:
            The value of each argument of the constructor, by its name.
        """
        return {name: vars(self)[name] for name in self._get_param_names()}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = vars(self)["transform"] == "log"
        return tags

    def fit(
        self, X: ArrayLike, y: ArrayLike, *, groups: LabelsLike | None = None, noise: float | ArrayLike | None = None
    ) -> GPRegressor:
        """Fit the hyperparameters by likelihood, and then any calibration.

        Args:
            X: An array, or a pandas or polars frame, with a row for each observation.
            y: A number for each row.
            groups: A label for each row, if you will predict for new groups. The default folds of ``cross_validate``
                and the folds of ``calibration`` then keep each group whole, and under ``"loo"`` each is a fold.
            noise: The known variance of each target, or one for all, in the targets' units squared. A further noise is
                learnt beside it, and a new observation is predicted with the mean of the known ones, but for any
                few that are far larger. It does not go with a transform.

        Returns:
            The estimator itself.
        """
        transform = vars(self)["transform"]
        if not (transform is None or (isinstance(transform, str) and transform in ("auto", "log", "power"))):
            raise ValueError(f"transform must be None, 'power' or 'log', or 'auto'; got {transform!r}")
        if not (self.trend is None or (isinstance(self.trend, str) and self.trend in ("auto", *DEGREES))):
            raise ValueError(f"trend must be 'constant', 'linear', 'quadratic' or None, or 'auto'; got {self.trend!r}")
        if noise is not None and transform in ("log", "power"):
            raise ValueError(
                f"noise= holds variances in the targets' units, which transform={transform!r} would change: drop one, "
                "or transform the targets and their variances yourself"
            )
        table = self._table(X)
        given = self._targets(table, y)
        targets = _positive(given) if transform == "log" else numbers_of(given)
        if not np.ptp(targets):
            warn(f"{given.cell(0)} and in every other row, so there is nothing to learn: is it the right column?")
        encoding, kernel, x = self._encode(table, X, torch.Size())
        has_series = self.kernel is None and is_series(x, encoding)
        if has_series:
            x = encoding.add_seasons(x)
            kernel = kernel_for(None, encoding, torch.Size())
        variances = None if noise is None else _variances(noise, table)
        labels = self._read_groups(groups, table)
        codes = None if labels is None else labels.codes
        is_default = self.kernel is None
        options = (kernel, is_default, is_default, neighbors_for(table, self.neighbors), self.starts, self.device)
        regression = Regression(x, targets, variances, codes, targets.min(), encoding, *options)
        candidates = candidates_for(regression, has_series, self.trend, transform)
        folds = self._calibration_folds(labels, table, encoding, regression.model(candidates[-1]), targets)
        (best, fitted, back), ranking = regression.choose(candidates)
        self._keep(X, table, encoding, self._finished(fitted, encoding, folds, Names(encoding.names)), labels)
        self._back = None if back is None else keeping_total(self.fitted_, back)
        # These are plain tuples, so that a pickle names no private class.
        self._best: tuple[Any, ...] = tuple(best)
        self._candidates: list[tuple[Any, ...]] = [] if ranking is None else list(map(tuple, candidates))
        self.ranking_ = ranking
        return self

    @property
    def power_(self) -> float:
        """The power of the targets that the model sees: 0 for their logarithm, and 1 without a transform."""
        check_is_fitted(self)
        return 1.0 if self._back is None else getattr(self._back, "power", 0.0)

    def predict(self, X: ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict a new observation for each row.

        Args:
            X: A table with the columns of the fit.
            return_std: Whether to give the standard deviations too, noise included.

        Returns:
            The means in the units of the targets, ``(rows,)``, or those and the standard deviations.
        """
        check_is_fitted(self)
        if not return_std and self._back is None:
            return to_numpy(means_at(self.fitted_, self._encoded(X)))
        predictive = self._predictive(X)
        mean = to_numpy(predictive.mean)
        return (mean, to_numpy(predictive.variance.sqrt())) if return_std else mean

    def predict_interval(self, X: ArrayLike, level: float = 0.95) -> np.ndarray:
        """Give a central interval for a new observation of each row.

        Args:
            X: A table with the columns of the fit.
            level: The probability of each interval.

        Returns:
            The lower and the upper ends in the units of the targets, ``(rows, 2)``.
        """
        check_level(level)
        return to_numpy(torch.stack(self._predictive(X, reads_means=False).interval(level), -1))

    def predict_distribution(self, X: ArrayLike) -> Marginals:
        """Give the whole distribution of a new observation of each row.

        Args:
            X: A table with the columns of the fit.

        Returns:
            The distributions in the units of the targets, with their intervals, quantiles and log densities as
            tensors. A transform makes them skewed, and a calibration may give them heavy tails.
        """
        return marginals_of(self._predictive(X))

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> np.ndarray:
        """Draw new observations of all rows together, as for the total of a year or the mean of a block.

        Each row's samples follow :meth:`predict_distribution`, and the rows go together as the Gaussian model says. An
        estimator that predicts from neighbours cannot do this.

        Args:
            X: A table with the columns of the fit.
            n_samples: How many samples to draw.
            random_state: A seed, a NumPy ``RandomState``, or ``None`` for NumPy's global generator.

        Returns:
            The samples in the units of the targets, ``(rows, n_samples)``.
        """
        x = self._encoded(X)
        samples = joint_samples(self.fitted_, x, n_samples, check_random_state(random_state))
        return to_numpy(samples if self._back is None else self._back(samples)).T

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the coefficient of determination, R², of the predictions.

        Args:
            X: A table with the columns of the fit.
            y: The true value of each row, which is read as the targets of the fit were.
            sample_weight: A weight for each row.

        Returns:
            1 for perfect predictions, and 0 for those that are as good as the mean of ``y``.
        """
        return super().score(X, numbers_of(self._targets(Table.of(X, 1, self), y)), sample_weight)

    def _predictive(self, X: ArrayLike, reads_means: bool = True) -> Predictive:
        return self._warped(self._observations(X), X, reads_means)

    def _warped(self, predictive: Predictive, X: ArrayLike, reads_means: bool = True) -> Predictive:
        if self._back is None:
            return predictive
        known = self.model_.train_targets
        warped = Warped.of(predictive, self._back, known)
        if reads_means:
            warn_of_runaway(warped.mean, self._back(known), lambda row: row_name(row, pandas_index(X)))
        return warped

    def _in_own_units(self, prediction: Any, X: ArrayLike, observation_noise: object) -> Any:
        if self._back is None:
            return prediction
        if not (observation_noise is None or isinstance(observation_noise, bool)):
            raise ValueError(
                "under a transform, variances in the targets' units cannot be added: give observation_noise=True"
            )
        return self._warped(prediction if isinstance(prediction, Predictive) else Normal(*moments_of(prediction)), X)

    def _take(self, fit: Fitted) -> Fitted:
        trend = self.fitted_.trend
        super()._take(fit)
        if not is_same(fit.trend, trend):  # The user has overruled the choice.
            self._candidates = []
        if self._back is not None:
            self._back = keeping_total(self.fitted_, self._back)
        return self.fitted_

    def _caller(self) -> Caller:
        return super()._caller()._replace(has_fitted_power=isinstance(self._back, InversePower))

    def _assessed(self, request: Request, refit: bool | Literal["auto"], n_jobs: int | None) -> CVResult:
        if refit is False or not (self._candidates or isinstance(self._back, InversePower)):
            return self._in_units(super()._assessed(request, refit, n_jobs))
        fixed = assess_fit(self.fitted_, request, False, None)
        held = held_out_of(fixed)
        candidates = [Candidate(*own) for own in self._candidates]
        has_had_a_say = held.folds.is_forecast or len(held.folds) <= FEW_FOLDS
        is_chosen = bool(candidates) and has_had_a_say and can_be_repeated(self.fitted_)
        if refit == "auto" and not (is_chosen or is_flattered(self.fitted_, held)):
            return self._in_units(fixed)
        with muted():  # Only a mean of the refit that runs away is worth a warning.
            in_units = self._in_units(fixed)
        best = Candidate(*self._best)._replace(trend=self.fitted_.trend)
        table = Regression.behind(Fitting(best, self.fitted_, self._back), self._encoding, self._groups)
        with showing(request.progress):
            held = refitted(self.fitted_, table, candidates or [best], held_out_of(in_units), refit == "auto", n_jobs)
        return with_closed_form(CVResult(held, fixed.folds), in_units)

    def _in_units(self, result: CVResult) -> CVResult:
        return result if self._back is None else result.transformed(self._back)


def _variances(noise: float | ArrayLike, table: Table) -> np.ndarray:
    is_one = to_numpy(noise).ndim == 0
    if not is_one and len(to_numpy(noise)) != table.rows:
        raise ValueError(f"noise has {len(to_numpy(noise)):,} values, but X has {table.rows:,} rows: give one for each")
    given = table.beside(np.full(table.rows, to_numpy(noise)) if is_one else noise, "noise", "noise")
    variances, form = read_column(given, may_be_names=False)
    if form.kind != "number" or given.values.dtype == bool:
        raise TypeError(f"{given.cell(0)}, but it must hold variances, as numbers")
    if variances.min() < 0:
        raise ValueError(f"{given.cell(int(variances.argmin()))}, but a variance is at least 0")
    return variances


def _positive(targets: Given) -> np.ndarray:
    numbers = numbers_of(targets)
    if numbers.min() <= 0:
        row = int((numbers <= 0).argmax())
        raise ValueError(
            f"{targets.title} is {numbers[row]:g} in {row_name(row, targets.index)}, which has no logarithm: "
            "transform='log' needs positive targets, whereas transform='power' takes any"
        )
    return numbers
