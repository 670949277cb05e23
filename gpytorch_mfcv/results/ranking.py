"""Any number of models in the order of their scores."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import torch

from ..routes.base import Predictions, Unavailable
from ..runtime.precision import full_precision
from . import criteria, formats
from .comparison import check_paired, compare_pair, notes_on_routes
from .digits import UNKNOWN, format_like, percent, with_error
from .figures import interval_width
from .frame import import_pandas
from .result import CVResult, predictions_of
from .table import Table, as_text, conclusion, listed, paragraph

if TYPE_CHECKING:
    import pandas

Name = TypeVar("Name", bound=Hashable)
COLUMNS = ("score", "difference", "standard_error", "rmse", "crps", "coverage")
Row = dict[str, float]  # the columns, and the ends "low" and "high" of a 95% interval of the difference


class Ranking:
    """Models from the best to the worst, which print as text or HTML. :func:`compare` makes it.

    Attributes:
        criterion: The name of the score.
        notes: What a reader must know, such as that the results come from different routes.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(self, criterion: str, rows: dict[Hashable, Row], notes: tuple[str, ...]) -> None:
        self.criterion = criterion
        self.notes = notes
        self._rows = rows

    @property
    def best(self) -> Hashable:
        """The name of the model with the highest score."""
        return next(iter(self._rows))

    @property
    def conclusion(self) -> str:
        """One sentence on which differences from the best are clear, which means that a 95% interval excludes 0."""
        best, *others = self._rows
        if not others:
            return f"{_quoted(best)} is the only model."
        if any(math.isnan(self._rows[name]["high"]) for name in others):
            return f"{_quoted(best)} scores best, but one fold cannot say whether any difference is clear."
        clear = [name for name in others if self._rows[name]["high"] < 0]
        unclear = [name for name in others if name not in clear]
        parts = []
        if clear:
            parts.append(f"is clearly better than {listed(list(map(_quoted, clear)), len(clear))}")
        if unclear:
            parts.append(f"these folds cannot tell it from {listed(list(map(_quoted, unclear)), len(unclear))}")
        return f"{_quoted(best)} scores best{' and' if clear else ', but'} {', but '.join(parts)}."

    def to_frame(self) -> pandas.DataFrame:
        """Give the table to pandas.

        Returns:
            A row for each model, indexed by name, best first. The columns are ``score`` (larger is better),
            ``difference`` (the score less the best one), its ``standard_error``, ``rmse``, ``crps`` and the
            ``coverage`` of 95% intervals. What a likelihood does not have is NaN.
        """
        pandas = import_pandas()
        index = pandas.Index(list(self._rows), name="model", tupleize_cols=False)
        return pandas.DataFrame(list(self._rows.values()), index=index, columns=list(COLUMNS))

    def __repr__(self) -> str:
        return "\n\n".join([self.conclusion, self._table().text(), *self.notes])

    def _repr_html_(self) -> str:
        return "".join([conclusion(self.conclusion), self._table().html(), *map(paragraph, self.notes)])

    def _table(self) -> Table:
        rows = list(self._rows.values())
        score = format_like([abs(rows[0]["score"]) if self.criterion in ("mse", "crps") else 1.0])
        error = format_like(row["rmse"] for row in rows)
        cells = [
            [
                str(name),
                score(row["score"]),
                UNKNOWN if row is rows[0] else with_error(score, row["difference"], row["standard_error"]),
                error(row["rmse"]),
                error(row["crps"]),
                percent(row["coverage"]),
            ]
            for name, row in self._rows.items()
        ]
        header = ["model", "score", "difference from the best", "RMSE", "CRPS", "inside 95% intervals"]
        caption = (
            "A larger score is better, and a difference has its standard error. RMSE is the root mean square error, "
            "and CRPS an absolute error for whole distributions."
        )
        return Table(f"Models by the criterion {self.criterion!r}", header, cells, caption)

    def __getstate__(self) -> dict[str, Any]:
        return formats.stamped({"criterion": self.criterion, "rows": self._rows, "notes": self.notes})

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.check_format(state, "ranking")
        Ranking.__init__(self, state["criterion"], state["rows"], state["notes"])


def rows_in(ranking: Ranking) -> dict[Hashable, Row]:
    return ranking._rows


@full_precision
def compare(results: Mapping[Name, CVResult], criterion: Literal["log", "pseudo", "mse", "crps"] = "log") -> Ranking:
    """Rank any number of models that were assessed on the same folds and targets.

    Args:
        results: The result of each model, by a name of your choice.
        criterion: The score, as for :class:`MultiFoldCVLoss`. By default, the log density of each held-out value.

    Returns:
        The models from the best to the worst, each with its difference from the best and a standard error.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch_mfcv import compare, cross_validate
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(x, x.sum(-1, keepdim=True).sin())
        >>> site = torch.arange(100) // 5
        >>> ranking = compare({"plain": cross_validate(model, site), "trend": cross_validate(model, site, "linear")})
        >>> ranking.to_frame()["difference"][ranking.best].item()
        0.0
    """
    named = _read(results)
    criteria.check_criterion(criterion)
    scores = {name: _score(name, predictions, criterion) for name, predictions in named.items()}
    order = sorted(scores, key=lambda name: -scores[name])
    rows: dict[Hashable, Row] = {}
    for name in order:
        row = {"score": scores[name], "difference": 0.0, "standard_error": 0.0, "low": 0.0, "high": 0.0}
        if name is not order[0]:
            pair = compare_pair(named[name], named[order[0]], criterion)
            row["difference"] = scores[name] - scores[order[0]]
            row["standard_error"] = pair.standard_error.item()
            row["low"] = pair.low.item()
            row["high"] = pair.high.item()
        rows[name] = row | _errors(named[name])
    notes = list(notes_on_routes({_quoted(name): predictions for name, predictions in named.items()}))
    for name, result in results.items():
        notes += [f"{_quoted(name)}: {note}" for note in result.notes]
    return Ranking(criterion, rows, tuple(notes))


def _read(results: Any) -> dict[Any, Predictions]:
    if not isinstance(results, Mapping):
        raise TypeError(
            f"compare takes a dict of results by name, as in {{'rbf': result}}; got a {type(results).__name__}"
        )
    if not results:
        raise ValueError("there are no results to compare")
    named: dict[Any, Predictions] = {}
    for name, result in results.items():
        if not isinstance(result, CVResult):
            raise TypeError(f"{_quoted(name)} is a {type(result).__name__}: give the result of cross_validate")
        if result.batch_shape.numel() > 1:
            raise ValueError(
                f"{_quoted(name)} is a batch of shape {tuple(result.batch_shape)}, whose members would each need a "
                "ranking: use result.mixture() for an ensemble, or result.compare(other), which takes batches"
            )
        named[name] = predictions_of(result)
        first = next(iter(named))
        try:
            check_paired(named[first], named[name])
        except ValueError as error:
            raise ValueError(f"{_quoted(name)} cannot be ranked beside {_quoted(first)}: {error}") from None
    return named


def _score(name: Hashable, predictions: Predictions, criterion: str) -> float:
    try:
        score = criteria.fold_scores(predictions, criterion).double().sum().item() / predictions.layout.count
    except Unavailable as error:
        raise Unavailable(f"{_quoted(name)} cannot be ranked by {criterion!r}: {error}") from None
    if math.isnan(score):
        raise ValueError(f"{_quoted(name)} cannot be ranked, as its score by {criterion!r} is NaN")
    return score


@torch.no_grad()
def _errors(predictions: Predictions) -> Row:
    """Over all tasks together."""
    row = {"rmse": predictions.residuals.square().mean().sqrt().item(), "crps": math.nan, "coverage": math.nan}
    if predictions.family == "gaussian":
        row["crps"] = criteria.crps(predictions.residuals, predictions.variance).mean().item()
    if predictions.family != "classes":
        row["coverage"] = (predictions.quantile_residuals().abs() <= interval_width(0.95)).double().mean().item()
    return row


def _quoted(name: Hashable) -> str:
    return f"'{as_text(str(name))}'"
