"""The one form that every kind of ``folds`` argument takes inside the library."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from gpytorch import Module
from torch import Tensor

from .._support.host import to_numpy
from .._support.memory import require_indices
from .._support.storage import formats
from ..aliases import ArrayLike, CoordinatesLike, FoldsLike, InputsLike, LabelsLike, Length, State, TrendLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..fitting.choice import given, subject_of
from ..fitting.fit import Fit, FitHolder, fit_within, inputs_for
from ..tables.frames import is_frame
from . import designs, parsing
from .coordinates import Coordinates
from .designs import widen_buffers
from .fold_rows import FoldRows
from .forecasts import Lengths, forecast_folds
from .parsing import Labels, encode_groups, encode_labels, read_items, read_splitter
from .ragged import Ragged, distinct_rows

DEFAULT_FOLDS = 10
FORMS = (
    "None, a number of folds, 'loo', one label per row, a list of index lists, "
    "(train, test) pairs, a scikit-learn splitter or a Folds"
)


class Folds:
    """An immutable list of folds over ``n`` rows.

    A fold scores some rows, which it predicts without them and without its buffer, if it has one.
    ``folds[j]`` gives the rows that fold j scores, sorted, and ``len(folds)`` the number of folds.

    Args:
        folds: ``None`` (up to 10 shuffled folds), a number of shuffled folds, ``"loo"``, one label
            per row, a sequence of index sequences, (train, test) pairs, or a scikit-learn splitter.
        n: The number of rows. Labels and ``Folds`` know it themselves.
        groups: One label per row, as in scikit-learn. Alone, it gives a fold for each group; with a number, whole
            groups are dealt into that many folds; a splitter is given it.

    Example:
        >>> from gpytorch_mfcv import Folds
        >>> folds = Folds(["a", "b", "a", "c"])
        >>> len(folds), folds[0].tolist()
        (3, [0, 2])
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled
    __slots__ = ("_rows",)

    _rows: FoldRows

    def __init__(self, folds: FoldsLike = None, n: int | None = None, *, groups: LabelsLike | None = None) -> None:
        labels = read_groups(groups)
        n = len(labels.codes) if n is None and labels is not None else n
        object.__setattr__(self, "_rows", as_folds(folds, n, groups=labels)._rows)

    @classmethod
    def kfold(cls, n: int, k: int = 10, *, seed: int | None = 0, shuffle: bool = True, repeats: int = 1) -> Folds:
        """Divide the rows into k folds of nearly equal size.

        Args:
            n: The number of rows.
            k: The number of folds.
            seed: Seeds a private generator. ``None`` draws fresh folds on each call.
            shuffle: If false, folds are runs of consecutive rows.
            repeats: Independent divisions, listed one after another. They share one factorisation.

        Returns:
            ``k * repeats`` folds.
        """
        n = _check_rows(n)
        parsing.check_count(k, n)
        if not parsing.is_count(repeats) or repeats < 1:
            raise ValueError(f"repeats must be an int of at least 1, got {repeats!r}")
        if repeats > 1 and not shuffle:
            raise ValueError(f"repeats={repeats} needs shuffle=True, or every repeat would be the same")
        k, repeats = int(k), int(repeats)  # NumPy's own integers would overflow.
        parsing.check_limit(k * repeats, n)
        require_indices(n * repeats, f"{repeats:,} repeats of {n:,} rows", "ask for fewer repeats")
        return cls._from_codes(designs.random_codes(n, k, seed, shuffle, repeats), "rows" if shuffle else None)

    @classmethod
    def groups(cls, labels: LabelsLike, k: int | None = None) -> Folds:
        """Hold out whole groups, such as sites or patients.

        Args:
            labels: One label per row. The columns of a frame together make one label.
            k: Deal the groups into this many folds of like size. By default each group is a fold.

        Returns:
            Folds that score every row once.
        """
        return _of_groups(encode_labels(labels), k)

    @classmethod
    def clusters(cls, x: CoordinatesLike, k: int) -> Folds:
        """Hold out clusters of nearby rows.

        Args:
            x: Coordinates or dates, ``(n,)`` or ``(n, d)``. Distances are Euclidean, so scale the columns first.
            k: The number of clusters.

        Returns:
            Folds that score every row once.
        """
        points = Coordinates(x).measurable().metric()
        parsing.check_count(k, len(distinct_rows(points)[0]), "distinct rows")
        return cls._from_codes(designs.cluster_codes(points, [k])[0], "regions")

    @classmethod
    def duplicates(cls, x: CoordinatesLike, k: int | None = None, *, tolerance: Length = 0.0) -> Folds:
        """Hold out replicates together.

        Args:
            x: Coordinates or dates, ``(n,)`` or ``(n, d)``.
            k: Deal the groups of replicates into this many folds. By default each group is a fold.
            tolerance: Rows no further apart than this share a group; a timedelta for dates.

        Returns:
            Folds that score every row once.
        """
        coordinates = Coordinates(x)
        length = coordinates.distance(tolerance, "tolerance")
        designs.check_distance("tolerance", length)
        return cls._from_codes(designs.duplicate_codes(coordinates.snapped(), coordinates.reach(length)), "sites", k)

    @classmethod
    def blocks(cls, x: CoordinatesLike, size: Length | ArrayLike, k: int | None = None) -> Folds:
        """Hold out the cells of a regular grid, which starts at the smallest coordinates.

        Args:
            x: Coordinates or dates, ``(n,)`` or ``(n, d)``.
            size: The side of a cell in the units of ``x``, or one side for each column. For dates it is a timedelta,
                or one of pandas' offsets, whose blocks start at the boundary of a year, a quarter, a month or a week.
            k: Deal the cells into this many folds. By default each cell that holds a row is a fold.

        Returns:
            Folds that score every row once.

        Example:
            >>> from gpytorch_mfcv import Folds
            >>> Folds.blocks([2000, 2001, 2002, 2003, 2004], size=2)
            Folds(3 folds of size 1 to 2, 5 rows)
        """
        coordinates = Coordinates(x).measurable()
        sides = coordinates.sides(size)
        return cls._from_codes(designs.block_codes(coordinates.points, sides, coordinates.slack(sides)), "regions", k)

    @classmethod
    def forecasts(
        cls,
        time: CoordinatesLike,
        horizon: Length,
        k: int | None = None,
        *,
        step: Length | None = None,
        gap: Length | None = None,
        window: Length | None = None,
        cutoffs: ArrayLike | None = None,
    ) -> Folds:
        """Train on the past and score the future, from several cutoffs.

        With cutoff c, a fold trains on the rows with c − window < time ≤ c, and scores those with
        c + gap < time ≤ c + gap + horizon. The last fold ends at the last time.

        Args:
            time: A number or a date for each row, which may be text. Times may repeat, and come in any order.
            horizon: The length of time that a fold scores. For dates, this and the lengths below are timedeltas or
                pandas' offsets, such as months or business days. For periods, a number counts them.
            k: The number of folds. By default there are five.
            step: From one cutoff to the next. By default the horizon, so that no row is scored twice.
            gap: From a cutoff to the start of what is scored. By default there is none.
            window: How far back a fold trains. By default, to the first row.
            cutoffs: The last time that each fold trains on, in place of ``k`` and ``step``. Dates may be text.

        Returns:
            The folds from the earliest to the latest, each with its cutoff as its label, in the time zone of ``time``.

        Example:
            >>> from gpytorch_mfcv import Folds
            >>> folds = Folds.forecasts(range(2000, 2010), horizon=2, k=3)
            >>> folds.labels.tolist(), folds[0].tolist()
            ([2003, 2005, 2007], [4, 5])
        """
        if cutoffs is not None and (k is not None or step is not None):
            raise ValueError("cutoffs= gives each fold its own cutoff, so it does not go with k= or step=: drop them")
        return cls._of(forecast_folds(time, Lengths(horizon, step, gap, window), 5 if k is None else k, cutoffs))

    @classmethod
    def matching(
        cls,
        model: Module | Fit | FitHolder,
        target_x: InputsLike,
        *,
        trend: TrendLike = None,
        neighbors: Neighbors | None = None,
        data: tuple[InputsLike, ArrayLike] | None = None,
        likelihood: Module | None = None,
        **per_row: object,
    ) -> Folds:
        """Design folds under which cross-validation is as hard as predicting at ``target_x``.

        Among random folds and clusterings of the inputs, it takes those whose held-out variances are distributed most
        like the posterior variances at those inputs. The model's hyperparameters enter the choice, so fit it first. Its
        residuals do not.

        Args:
            model: A fitted GP. Or a :class:`Fitted` or a fitted estimator, which brings the arguments of its fit.
            target_x: The inputs at which you will predict; for an estimator, a table like that of its fit.
            trend: The trend with which you will predict.
            neighbors: For many rows, as for :func:`cross_validate`.
            data: The training inputs and targets of a variational model.
            likelihood: The likelihood of a variational model.
            **per_row: The keywords of that likelihood, such as an exposure.

        Returns:
            Folds that score every row once.
        """
        subject = subject_of(fit_within(model), trend, neighbors, given(data, likelihood, per_row))
        return cls._of(subject.matching(inputs_for(model, target_x), designs.easy_to_hard))

    def buffered(self, x: CoordinatesLike, radius: Length) -> Folds:
        """Give each fold a buffer: rows near it, which it neither trains on nor scores.

        Args:
            x: Coordinates or dates, ``(n,)`` or ``(n, d)``.
            radius: Rows within this distance of a scored row join the buffer; a timedelta for dates.

        Returns:
            New folds, which score the same rows.
        """
        coordinates = Coordinates(x).measurable()
        length = coordinates.distance(radius, "radius")
        designs.check_distance("radius", length)
        points = coordinates.metric() if length else coordinates.snapped()
        if len(points) != self._rows.n:
            raise ValueError(f"x has {len(points)} rows, but these folds are for {self._rows.n}")
        buffers = widen_buffers(points, coordinates.reach(length), self._rows.scored, self._rows.buffers)
        return self._of(self._rows.with_buffers(buffers))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self._rows.n

    @property
    def labels(self) -> np.ndarray:
        """The label of each fold: the user's own, or else its number."""
        return np.arange(len(self)) if self._rows.labels is None else self._rows.labels

    def removed(self, j: int) -> np.ndarray:
        """List the rows that a fold does not train on: those that it scores, and its buffer.

        Args:
            j: The number of the fold, from 0.

        Returns:
            Their indices, sorted.
        """
        return self._rows.removed(self._rows.position(j))

    def split(
        self, X: ArrayLike | None = None, y: object = None, groups: object = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """List the folds as scikit-learn does, so that it takes a ``Folds`` as ``cv``.

        Args:
            X: The inputs. Only their number of rows is checked.
            y: Not used, but scikit-learn passes it.
            groups: Not used, but scikit-learn passes it.

        Returns:
            A (train, test) pair of indices for each fold.
        """
        if X is not None:
            as_folds(self, np.shape(X if hasattr(X, "shape") else to_numpy(X))[0])
        return ((self._rows.training(j), self[j].copy()) for j in range(len(self)))

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """Count the folds, for scikit-learn.

        Args:
            X: Not used, but scikit-learn passes it.
            y: Not used either.
            groups: Not used either.

        Returns:
            The number of folds.
        """
        return len(self)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, j: int) -> np.ndarray:
        return self._rows.scored.part(self._rows.position(j))

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._rows.scored.part, range(len(self)))

    def __eq__(self, other: object) -> bool:
        """Say whether the same rows are scored and removed, fold by fold. Labels do not count."""
        if not isinstance(other, Folds):
            return NotImplemented
        return self._rows == other._rows

    def __hash__(self) -> int:
        return hash((self._rows.n, self._rows.scored.values.tobytes()))

    def __repr__(self) -> str:
        low, high = self._rows.scored.sizes.min(), self._rows.scored.sizes.max()
        sizes = f"{low}" if low == high else f"{low} to {high}"
        buffered = ", buffered" if len(self._rows.buffers.values) else ""
        return f"Folds({len(self)} folds of size {sizes}, {self._rows.n} rows{buffered})"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Folds is immutable: build a new one")

    def __deepcopy__(self, memo: object) -> Folds:
        return self

    def __getstate__(self) -> State:
        rows = self._rows
        parts = {"scored": tuple(rows.scored), "buffers": tuple(rows.buffers), "holds_out": rows.holds_out}
        return formats.stamped(
            {"n": rows.n, **parts, "labels": rows.labels, "times": rows.times, "horizons": rows.horizons}
        )

    def __setstate__(self, state: State) -> None:
        state = formats.opened(state, "folds")
        scored, buffers = Ragged(*state["scored"]), Ragged(*state["buffers"])
        details = (state["labels"], state["times"], state["horizons"], state["holds_out"])
        rows = FoldRows(state["n"], scored, buffers, *details)
        object.__setattr__(self, "_rows", rows)

    @classmethod
    def _of(cls, rows: FoldRows) -> Folds:
        folds = cls.__new__(cls)
        object.__setattr__(folds, "_rows", rows)
        return folds

    @classmethod
    def _from_codes(
        cls, codes: np.ndarray, holds_out: str | None = None, k: int | None = None, labels: np.ndarray | None = None
    ) -> Folds:
        return cls._of(FoldRows.from_codes(codes if k is None else designs.merge_groups(codes, k), labels, holds_out))


def rows_of(folds: Folds) -> FoldRows:
    return folds._rows


def folds_of(rows: FoldRows) -> Folds:
    return Folds._of(rows)


def freeze(folds: Any) -> Any:
    """Check what can be checked before the data are seen, and copy whatever the caller might change later."""
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(f"unknown folds {reprlib.repr(folds)}: give {FORMS}")
        return folds
    if getattr(folds, "ndim", None) == 0:
        folds = folds.item()
    if parsing.is_count(folds):
        parsing.check_count(folds)
        return int(folds)
    if folds is None or isinstance(folds, Folds) or is_splitter(folds):
        return folds
    if not isinstance(folds, Iterable) or isinstance(folds, Mapping | set | bytes | type):
        raise TypeError(f"folds must be {FORMS}; got the {type(folds).__name__} {reprlib.repr(folds)}")
    if is_frame(folds):
        return _of_groups(encode_groups(folds), None)
    items = read_items(folds)
    return _of_groups(items, None) if isinstance(items, Labels) else items


def is_splitter(folds: object) -> bool:
    return not isinstance(folds, str | bytes | Tensor | Folds | type) and callable(getattr(folds, "split", None))


def read_groups(groups: Any) -> Labels | None:
    if groups is None:
        return None
    if isinstance(groups, str | Folds) or not parsing.is_collection(groups):
        raise TypeError(
            f"groups must be one label per row, such as frame['site']; got {reprlib.repr(groups)} "
            "(a number of folds, a splitter or a Folds goes in folds=)"
        )
    return encode_groups(groups)


def takes_groups(folds: object) -> bool:
    """Say whether folds that :func:`freeze` has returned can be combined with ``groups=``."""
    return folds is None or isinstance(folds, int) or is_splitter(folds)


def check_groups(folds: object, groups: Labels | None) -> None:
    if groups is not None and not takes_groups(folds):
        raise ValueError(
            "groups= goes with a number of folds, with a splitter, or alone, but these folds already say which rows "
            "go together: drop folds= or groups="
        )


def as_folds(folds: Any, n: int | None, x: Any = None, groups: Labels | None = None, y: Any = None) -> Folds:
    """Turn any form of folds into a ``Folds`` of ``n`` rows. A splitter is shown the inputs x and the targets y."""
    folds = freeze(folds)
    check_groups(folds, groups)
    if groups is not None:
        if len(groups.codes) != n:
            raise ValueError(
                f"groups has {len(groups.codes)} labels, but the data have {n} rows: give one label per row "
                "(for a minibatch, pass its labels in the call, as groups=)"
            )
        folds = folds if is_splitter(folds) else _of_groups(groups, folds)
    if isinstance(folds, Folds):
        if n is not None and folds.n != n:
            what = f"the folds are for {folds.n} rows" if folds._rows.labels is None else f"there are {folds.n} labels"
            raise ValueError(
                f"{what}, but the data have {n} rows: give one label per row "
                "(for a minibatch, pass its labels in the call, as folds=)"
            )
        return folds
    n = _check_rows(n)
    if folds is None or isinstance(folds, int | str):
        return _standard(folds, n)
    if is_splitter(folds):
        return Folds._of(read_splitter(folds, n, x, y, groups))
    return Folds._of(FoldRows(n, *parsing.read_folds(folds, n)))


def _of_groups(labels: Labels, k: int | None) -> Folds:
    return Folds._from_codes(labels.codes, "groups", k, labels.distinct if k is None else None)


@lru_cache(maxsize=4)
def _standard(kind: int | str | None, n: int) -> Folds:
    if isinstance(kind, str) or (kind is None and n == 1):
        return Folds._of(FoldRows.singletons(n))
    return Folds.kfold(n, min(DEFAULT_FOLDS, n) if kind is None else kind)


def _check_rows(n: Any) -> int:
    if not parsing.is_count(n) or n < 1:
        raise ValueError(f"these folds need the number of rows, a positive int; got n={n!r}")
    return int(n)
