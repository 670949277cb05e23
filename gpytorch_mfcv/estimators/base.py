"""What the regressor and the classifier share, such as the folds that a table calls for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from numbers import Integral
from typing import Literal

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._support.host import to_numpy
from .._support.lazy import outside_inference
from .._support.process import muted
from .._support.storage import formats
from ..aliases import ArrayLike, FoldsLike, LabelsLike, State
from ..approximate.neighbors.neighborhoods import Neighbors
from ..cross_validation import Request, assess_fit, keeping_copies, read_refit
from ..fitted import Fitted, calibrated
from ..fitting.fit import FitHolder, calibrated_unasked, calibration_of, copies_of, keeps_choice_of_kernel, way_of
from ..folds.fold_rows import FoldRows
from ..folds.folds import DEFAULT_FOLDS, Folds, as_folds, folds_of, is_splitter, read_groups, rows_of
from ..folds.parsing import Labels
from ..folds.ragged import distinct_rows
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, Names
from ..models.copies import copies_in
from ..models.keywords import plain_flag
from ..results.ranking import Ranking
from ..results.result import CVResult
from ..tables.cells import Given
from ..tables.copies import Copies
from ..tables.frames import check_order, column_names
from .columns import Encoding, as_dates
from .kernel import kernel_for, scaled_columns
from .model import TableGP
from .table import Table
from .ways import choose_way, hold_trend, is_auto, naming_columns, observations_at

# Each forecast scores this share of the dates. With fewer dates, the first would train on too few.
FORECASTS, HORIZON, FEWEST_DATES = 4, 0.1, 8
LEAST_REPEATED = 0.05  # Rows are kept together by site if at least this share of them repeat the inputs of another.


class TableEstimator(FitHolder, BaseEstimator):
    """An estimator that encodes a table, builds a GPyTorch model of it, and fits that."""

    kernel: Kernel | None
    neighbors: Neighbors | Literal["auto"] | None
    starts: int | None
    calibration: FoldsLike | Literal["auto"]
    device: str | torch.device | None
    _groups: np.ndarray | None = None

    def cross_validate(
        self,
        folds: FoldsLike = None,
        *,
        groups: LabelsLike | None = None,
        refit: bool | Literal["auto"] = "auto",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CVResult:
        """Predict each fold of the table that the estimator was fitted to from its other rows.

        Args:
            folds: Anything that :class:`~gpytorch_mfcv.Folds` takes. By default they follow the table: they hold out
                the groups of the fit, or else forecast along a column of dates, or else keep the rows of a site
                together. Otherwise they are ten random folds.
            groups: One label per row: alone, with a number of folds, or with a splitter.
            refit: Whether to scale, fit and calibrate again in each fold. By default that is done where
                :meth:`.Fitted.cross_validate` does it, and where these folds could have favoured the chosen model.
            n_jobs: If there are refits, how many folds joblib fits at once; -1 for every core.
            progress: Whether to show a progress bar. By default, one appears in a long run.

        Returns:
            The held-out predictions, in the units of the targets and with the table's index and names.
        """
        check_is_fitted(self, msg="this %(name)s is not fitted: call its fit, or cross_validate(it, data=(X, y))")
        if folds is None and groups is None:
            folds = _default_folds(self.model_, self._encoding, self._groups, copies_of(self.fitted_))
        request = Request(folds, groups, progress, self._caller())
        with naming_columns(self.fitted_, self._encoding):
            return self._assessed(request, read_refit(refit, n_jobs), n_jobs)

    def _folds_for(self, X: ArrayLike) -> Folds:
        with muted():  # The fits will say what is odd about the table.
            table = self._table(X)
            encoding = Encoding(table, column_names(X))
            return default_folds(encoding.encode(table), encoding, None, None)

    def _keep_rows(self, rows: np.ndarray, count: int) -> None:
        calibration = self.calibration
        if calibration is not None and not isinstance(calibration, str | Integral) and not is_splitter(calibration):
            self.calibration = folds_of(rows_of(as_folds(calibration, count)).among(rows))

    def _caller(self) -> Caller:
        classes = list(self.classes_) if hasattr(self, "classes_") else None
        return Caller("estimator", names=Names(self._encoding.names, classes, self._index))

    def _assessed(self, request: Request, refit: bool | Literal["auto"], n_jobs: int | None) -> CVResult:
        """Assess the GPyTorch model, and give the result in the user's own terms."""
        return assess_fit(self.fitted_, request, refit, n_jobs)

    def __getstate__(self) -> State:
        state = dict(super().__getstate__())
        if "_encoding" in state:
            state["_encoding"] = self._encoding.state()
        return formats.stamped(state)

    def __setstate__(self, state: State) -> None:
        state = formats.opened(state, "estimator")
        if "_encoding" in state:
            state["_encoding"] = Encoding.from_state(state["_encoding"])
        super().__setstate__(state)

    def _table(self, X: ArrayLike) -> Table:
        """Take the table of a fit. What scikit-learn would refuse afterwards is refused now."""
        table = Table.of(X, 2, self)
        validate_data(BaseEstimator(), X, skip_check_array=True)
        return table

    def _encode(self, table: Table, X: ArrayLike, batch: torch.Size) -> tuple[Encoding, Kernel, np.ndarray]:
        """Learn how to read the table of a fit. Give the plain kernel or the user's, and the matrix that it reads."""
        encoding = Encoding(table, column_names(X))
        with building(self.device):
            kernel = kernel_for(self.kernel, encoding, batch)
        return encoding, kernel, encoding.encode(table)

    def _targets(self, table: Table, y: ArrayLike) -> Given:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        return table.beside(y, "y", "the target y")

    def _read_groups(self, groups: LabelsLike | None, table: Table) -> Labels | None:
        """Read the group of each row. This comes before the fit, so that a mistake in them costs no time."""
        check_order(groups, "groups", table.index)
        labels = read_groups(groups)
        if labels is None:
            return None
        if not labels.codes.any():
            raise ValueError("groups= gives every row the same label, so no group can be held out: drop it")
        as_folds(None, table.rows, groups=labels)  # This checks their number.
        return labels

    def _calibration_folds(
        self, groups: Labels | None, table: Table, encoding: Encoding, model: TableGP, y: np.ndarray
    ) -> Folds | None:
        """Read the folds of the calibration. This comes before the fit, so that a mistake in them costs no time."""
        calibration = self.calibration
        check_order(calibration, "calibration", table.index)
        if calibration is None:
            return None
        (x,) = model.train_inputs
        if is_auto(calibration):
            return _default_folds(model, encoding, None if groups is None else groups.codes, copies_in(model))
        if isinstance(calibration, Folds) and calibration.n != len(x):
            raise ValueError(
                f"calibration= holds folds of {calibration.n:,} rows, but X has {len(x):,}. Where the estimator is "
                "fitted to some of the rows, as in a search, leave calibration='auto', and pass any groups to fit"
            )
        if isinstance(plain_flag(calibration), bool):
            raise TypeError(
                f"calibration takes 'auto', folds such as 'loo' or 10, or None for none; got {calibration!r}"
            )
        if groups is None:
            return as_folds(keeping_copies(calibration, None, copies_in(model), len(x)), len(x), x, None, y)
        leaves_groups_out = isinstance(calibration, str) and calibration == "loo"
        return as_folds(None if leaves_groups_out else calibration, len(x), x, groups, y)

    def _keep(self, X: ArrayLike, table: Table, encoding: Encoding, fitted: Fitted, groups: Labels | None) -> None:
        """Keep a finished fit. Nothing is kept before this, so a fit that fails changes nothing."""
        validate_data(self, X, skip_check_array=True)
        self._encoding = encoding
        self._index = table.index
        self.ranking_: Ranking | None = None
        self._groups = None if groups is None else groups.codes
        self._show(fitted)

    def _show(self, fitted: Fitted) -> None:
        """Set the public attributes that describe a fit."""
        self.fitted_: Fitted = fitted
        self.model_ = fitted.model.eval()
        self.neighbors_ = way_of(fitted).neighbors
        self.route_ = way_of(fitted).describe()

    def _finished(self, fitted: Fitted, encoding: Encoding, folds: Folds | None, names: Names) -> Fitted:
        """Choose how a fit predicts, let its model hold the trend, and calibrate it if there are folds for that."""
        fitted.model.held_trend = None
        is_open = is_auto(self.neighbors) and fitted.neighbors is not None
        # A regressor's default calibration must not cost it accuracy, so it gets the memory that it needs.
        saves_memory = folds is not None and not (is_auto(self.calibration) and is_regressor(self))
        hold_trend(fitted, encoding, choose_way(fitted, saves_memory) if is_open else None)
        if folds is None:
            return fitted
        if not is_auto(self.calibration):
            with naming_columns(fitted, encoding):
                return calibrated(fitted, folds, None, names)
        # Folds that were not asked for must not fail a fit, as where one of them holds all rows that fix a trend.
        with muted(), suppress(ValueError, MemoryError):
            fitted = calibrated(fitted, folds, None, names)
            calibrated_unasked(fitted)
        return fitted

    def _own_fit(self) -> Fitted:
        check_is_fitted(self)
        return self.fitted_

    def _take(self, fit: Fitted) -> Fitted:
        """Adopt a later fit of this estimator's model, and calibrate it as the first was."""
        keeps_choice_of_kernel(fit, self.fitted_)
        calibration = calibration_of(self.fitted_)
        folds = None if calibration is None else folds_of(calibration.folds)
        self._show(self._finished(fit, self._encoding, folds, self._caller().names._replace(index=None)))
        return self.fitted_

    def _observations(self, X: ArrayLike) -> Predictive:
        """Predict a new observation for each row, on the model's own scale."""
        x = self._encoded(X)
        return observations_at(self.fitted_, x)

    def _encoded(self, X: ArrayLike) -> Tensor:
        """Read new rows as those of the fit were read."""
        check_is_fitted(self)
        X = self._encoding.ordered(X)
        table = Table.of(X, 1, self)
        validate_data(self, X, skip_check_array=True, reset=False)
        self._encoding.check_names(X)
        return torch.as_tensor(self._encoding.encode(table), device=self.model_.train_targets.device)


@contextmanager
def building(device: str | torch.device | None) -> Iterator[None]:
    """Let a model be built on a device. GPyTorch would leave some tensors on the default one."""
    with outside_inference(), nullcontext() if device is None else torch.device(device):
        yield


def table_model(
    matrix: np.ndarray, y: Tensor, likelihood: Likelihood, mean: Mean, kernel: Kernel, encoding: Encoding, softens: bool
) -> TableGP:
    """Build the GPyTorch model of a table, not yet fitted. ``softens`` lets it soften skewed columns."""
    kernel = kernel.cpu()
    is_scaled = scaled_columns(kernel, encoding)
    may_soften = torch.zeros_like(is_scaled)
    numbers = [column.positions[0] for column in encoding.columns if column.kind == "number"]
    may_soften[numbers] = softens
    x = torch.as_tensor(matrix, device=y.device)
    flags = (is_scaled.to(y.device), may_soften.to(y.device))
    model = TableGP(x, y, likelihood.to(x), mean.to(x), kernel.to(x), *flags)
    model.input_names = encoding.sources
    return model


def is_series(x: np.ndarray, encoding: Encoding) -> bool:
    """Say whether an encoded table has one column of dates, and enough of them to forecast some."""
    return encoding.dates is not None and len(np.unique(x[:, encoding.dates.positions[0]])) >= FEWEST_DATES


def _default_folds(model: TableGP, encoding: Encoding, groups: np.ndarray | None, copies: Copies | None) -> Folds:
    (x,) = model.train_inputs
    return default_folds(to_numpy(x), encoding, groups, copies)


def default_folds(x: np.ndarray, encoding: Encoding, groups: np.ndarray | None, copies: Copies | None) -> Folds:
    """Choose folds of whole groups, or else forecasts, or else folds of whole sites, or else random ones.

    Args:
        x: The encoded table.
        groups: The number of each row's group, from 0, if the fit was given groups.
        copies: The copied rows, if there are any.
    """
    if groups is not None:
        return Folds.groups(groups, min(DEFAULT_FOLDS, int(groups.max()) + 1))
    if encoding.dates is not None and is_series(x, encoding):
        return _forecasts(x[:, encoding.dates.positions[0]])
    sites, site = distinct_rows(x)
    # New rows of a table of categories and flags fall on its old cells, so those are no sites.
    numbers = [x[:, column.positions[0]] for column in encoding.columns if column.kind != "category"]
    if DEFAULT_FOLDS <= len(sites) <= (1 - LEAST_REPEATED) * len(x) and any(len(np.unique(own)) > 2 for own in numbers):
        return Folds.duplicates(site, DEFAULT_FOLDS)
    return as_folds(keeping_copies(None, None, copies, len(x)), len(x))


def _forecasts(days: np.ndarray) -> Folds:
    """Forecast equal numbers of dates, so that no gap in the series leaves a fold empty."""
    distinct, numbers = np.unique(days, return_inverse=True)
    rows = rows_of(Folds.forecasts(numbers, max(1, round(HORIZON * len(distinct))), FORECASTS))
    assert rows.labels is not None
    cutoffs = as_dates(distinct[rows.labels.astype(int)])
    if not (distinct % 1).any():
        cutoffs = cutoffs.astype("datetime64[D]")
    return folds_of(FoldRows(rows.n, rows.scored, rows.buffers, cutoffs, rows.times, rows.horizons))
