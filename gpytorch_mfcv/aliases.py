"""The types of arguments that may be given in several forms, and of dictionaries whose values may be of any type."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from torch import Tensor


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array, such as a pandas ``Series`` or ``DataFrame``."""

    def __array__(self) -> np.ndarray: ...


class Splitter(Protocol):
    """A scikit-learn splitter, such as ``GroupKFold(5)``. A ``Folds`` is one too."""

    def split(self, X: np.ndarray, /) -> Iterator[tuple[np.ndarray, np.ndarray]]: ...


class Estimator(Protocol):
    """A scikit-learn estimator or pipeline, such as ``Ridge()``."""

    def get_params(self, deep: bool = True) -> Mapping[str, object]: ...


class Offset(Protocol):
    """One of pandas' offsets, such as ``DateOffset(months=3)`` or ``BDay(5)``."""

    @property
    def n(self) -> int: ...


ArrayLike: TypeAlias = Tensor | np.ndarray | SupportsArray | Sequence[object]
CoordinatesLike: TypeAlias = ArrayLike
LabelsLike: TypeAlias = ArrayLike
InputsLike: TypeAlias = ArrayLike | tuple[ArrayLike, ...]
Length: TypeAlias = float | datetime.timedelta | np.timedelta64 | Offset
FoldsLike: TypeAlias = int | Literal["loo"] | LabelsLike | Iterable[object] | Splitter | None
TrendLike: TypeAlias = Literal["constant", "linear", "quadratic"] | Callable[..., Tensor] | ArrayLike | None
CriterionName: TypeAlias = Literal["blend", "pseudo", "log", "joint", "marginal", "mse", "crps"]


# The fields of an object as they are stored, by name.
State: TypeAlias = dict[str, Any]
# Keyword arguments that are passed on to a user's likelihood or kernel.
Keywords: TypeAlias = dict[str, Any]
