"""Any number of models in the order of their scores."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from ..advice.checks import CHECKS, run_checks
from ..advice.evidence import Evidence
from ..advice.remedies import FITTED_REFIT
from ..held_out.predictive import Unavailable
from ..held_out.record import HeldOut
from ..runtime.advice import Finding
from ..runtime.precision import full_precision
from ..scores import criteria
from ..scores.figures import BY_NAME, Sample, caption_for, written
from ..scores.table import UNKNOWN, Table, as_text, conclusion, format_like, listed, paragraph, with_error
from ..scores.verdict import SHARING
from ..storage import formats
from .comparison import check_paired, compare_pair, notes_on_routes
from .frame import import_pandas
from .result import CVResult, as_classifier, evidence_of
from .summarising import note_on_mask

if TYPE_CHECKING:
    import pandas

Name = TypeVar("Name", bound=Hashable)
OF_NUMBERS = ("rmse", "crps", "coverage")
OF_CLASSES = ("log_score", "brier", "auc", "accuracy")
# What one more fitted number gains in the total held-out log density, at most, by having seen the held-out rows,
# if those are independent.
NATS_PER_NUMBER = 1.5
# The columns of ``to_frame``, the ends "low" and "high" of an interval of the difference, and the "allowance".
Row = dict[str, float]


class Ranking:
    """Models from the best to the worst, which print as text or HTML. :func:`compare` makes it.

    Attributes:
        criterion: The name of the score.
        notes: What a reader must know, such as that the results come from different routes.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self, criterion: str, rows: dict[Hashable, Row], notes: tuple[str, ...], flags: dict[Hashable, tuple[str, ...]]
    ) -> None:
        self.criterion = criterion
        self.notes = notes
        self._rows = rows
        self._flags = flags

    @property
    def best(self) -> Hashable:
        """The name of the model with the highest score."""
        return next(iter(self._rows))

    @property
    def ties(self) -> tuple[Hashable, ...]:
        """The names of the models that the evidence cannot tell from the best. It is empty if the best is clear.

        A difference is clear if its interval excludes 0, after allowing for the number of models and for what any
        extra fitted numbers of the best have gained from the held-out rows.
        """
        return tuple(name for name, row in list(self._rows.items())[1:] if not row["high"] + row["allowance"] < 0)

    @property
    def flags(self) -> tuple[str, ...]:
        """A code for each warning on any of the models, as in :class:`Summary`."""
        raised = {flag for own in self._flags.values() for flag in own}
        return tuple(check.flag for check in CHECKS if check.flag in raised)

    @property
    def conclusion(self) -> str:
        """In a sentence or two, which differences from the best are clear."""
        best, *others = self._rows
        if not others:
            return f"{_quoted(best)} is the only model."
        if any(math.isnan(self._rows[name]["high"]) for name in others):
            return f"{_quoted(best)} scores best, but one fold cannot say whether any difference is clear."
        clear = [name for name in others if name not in self.ties]
        parts = [f"is clearly better than {_all_of(clear)}"] if clear else []
        parts += [f"these folds cannot tell it from {_all_of(self.ties)}"] if self.ties else []
        sentences = [f"{_quoted(best)} scores best{' and' if clear else ', but'} {', but '.join(parts)}."]
        if allowed := [name for name in self.ties if self._rows[name]["high"] < 0]:
            sentences.append(
                f"Its lead over {_all_of(allowed)} is within what its parameters may have gained by seeing the "
                f"held-out rows. To settle it, assess each model with {FITTED_REFIT}."
            )
        if "no_skill" in self._flags.get(best, ()):
            sentences.insert(0, "Even the best of these models is no better than a baseline.")
        return " ".join(sentences)

    def to_frame(self) -> pandas.DataFrame:
        """Give the table to pandas.

        Returns:
            A row for each model, indexed by name, best first. The columns are ``score`` (larger is better),
            ``difference`` (the score less the best one), its ``standard_error``, ``rmse``, ``crps`` and the
            ``coverage`` of 95% intervals. Classifiers add ``log_score``, ``brier``, ``auc`` and ``accuracy``. What a
            likelihood does not have is NaN.
        """
        pandas = import_pandas()
        index = pandas.Index(list(self._rows), name="model", tupleize_cols=False)
        columns = ["score", "difference", "standard_error", *OF_NUMBERS, *(OF_CLASSES if self._has_classes() else ())]
        return pandas.DataFrame(list(self._rows.values()), index=index, columns=columns)

    def __repr__(self) -> str:
        return "\n\n".join([self.conclusion, self._table().text(), *self.notes])

    def _repr_html_(self) -> str:
        return "".join([conclusion(self.conclusion), self._table().html(), *map(paragraph, self.notes)])

    def _has_classes(self) -> bool:
        return any("brier" in row for row in self._rows.values())

    def _table(self) -> Table:
        rows = list(self._rows.values())
        names = [
            name for name in (OF_CLASSES if self._has_classes() else OF_NUMBERS) if name != f"{self.criterion}_score"
        ]
        figures = [BY_NAME[name] for name in names if not all(math.isnan(row.get(name, math.nan)) for row in rows)]
        score = format_like([1.0 if criteria.is_log_density(self.criterion) else abs(rows[0]["score"])])
        error = format_like(row["rmse"] for row in rows)
        cells = [
            [
                str(name),
                score(row["score"]),
                UNKNOWN if row is rows[0] else with_error(score, row["difference"], row["standard_error"]),
                *(written(figure, row.get(figure.name, math.nan), error) for figure in figures),
                *([", ".join(self._flags.get(name, ()))] if self.flags else []),
            ]
            for name, row in self._rows.items()
        ]
        headings = ["95% " * (figure.name == "coverage") + figure.heading for figure in figures]
        header = ["model", "score", "difference from the best", *headings, *(["flags"] if self.flags else [])]
        meaning = criteria.CRITERIA[self.criterion].meaning
        caption = f"The score is {meaning}, per value (larger is better). A difference has its standard error. "
        return Table(f"Models by the criterion {self.criterion!r}", header, cells, caption + caption_for(figures))

    def __getstate__(self) -> dict[str, Any]:
        state = {"criterion": self.criterion, "rows": self._rows, "notes": self.notes, "flags": self._flags}
        return formats.stamped(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Ranking.__init__(self, **formats.opened(state, "ranking"))


def rows_in(ranking: Ranking) -> dict[Hashable, Row]:
    return ranking._rows


@full_precision
def compare(results: Mapping[Name, CVResult], criterion: Literal["log", "pseudo", "mse", "crps"] = "log") -> Ranking:
    """Rank any number of models that were assessed on the same folds and targets.

    Args:
        results: The result of each model, by a name of your choice.
        criterion: The score, as for :class:`MultiFoldCVLoss`. By default, the log density of each held-out value.

    Returns:
        The models from the best to the worst, each with its difference from the best and a standard error. Its
        ``ties`` are those that cannot be told from the best.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import compare, cross_validate
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> ranking = compare({"plain": cross_validate(model, site), "trend": cross_validate(model, site, "linear")})
        >>> ranking.to_frame()["difference"][ranking.best].item()
        0.0
    """
    evidence = _read(results)
    named = {name: own.held for name, own in evidence.items()}
    criteria.check_criterion(criterion)
    scores = {name: _score(name, held, criterion) for name, held in named.items()}
    best, *others = sorted(scores, key=lambda name: -scores[name])
    zeros = dict.fromkeys(("difference", "standard_error", "low", "high", "allowance"), 0.0)
    rows: dict[Hashable, Row] = {best: {"score": scores[best]} | zeros | _figures(named[best])}
    for name in others:
        # The best is chosen afterwards, so any pair might have been the one that is reported.
        pair = compare_pair(named[name], named[best], criterion, math.comb(len(named), 2))
        rows[name] = {
            "score": scores[name],
            "difference": scores[name] - scores[best],
            "standard_error": pair.standard_error.item(),
            "low": pair.low.item(),
            "high": pair.high.item(),
            "allowance": _allowance(evidence[best], evidence[name], criterion, scores[name]),
        } | _figures(named[name])
    notes = list(notes_on_routes({_quoted(name): held for name, held in named.items()}))
    flags: dict[Hashable, tuple[str, ...]] = {}
    said: dict[str, list[Hashable]] = defaultdict(list)
    for name, result in results.items():
        checks = [check for check in CHECKS if check.ranked == "all" or (check.ranked == "best" and name is best)]
        report = run_checks(evidence[name], checks)
        flags[name] = tuple(dict.fromkeys(finding.flag for finding in report.findings))
        unchecked = [f"Unchecked: {text}." for text in report.unchecked]
        for text in (*map(Finding.sentences, report.findings), *unchecked, *result.notes):
            said[text].append(name)
    if any(row["high"] < 0 <= row["high"] + row["allowance"] for row in rows.values()):
        flags[best] = tuple(dict.fromkeys(("flattered", *flags[best])))
    if allowed := [name for name, row in rows.items() if row["allowance"]]:
        notes.append(
            f"{_quoted(best)} has more parameters fitted or tuned to the held-out rows than {_all_of(allowed)}. "
            f"So a clear lead must exceed {NATS_PER_NUMBER} in total log density for each, and more where rows "
            f"err together. {FITTED_REFIT} needs no such allowance."
        )
    notes += [f"{_all_of(names)}: {text}" for text, names in said.items()]
    return Ranking(criterion, rows, (*notes, *note_on_mask(named[best])), flags)


def _allowance(best: Evidence, other: Evidence, criterion: str, score: float) -> float:
    """What the best model's extra fitted numbers may have added to its score. Tuning on these folds counts them all."""
    extra = best.held.fitted_numbers or 0
    if other.provenance.caller.is_tuned or not best.provenance.caller.is_tuned:
        extra -= other.held.fitted_numbers or 0
    if extra <= 0:
        return 0.0
    share = min(best.independent_share, other.independent_share)  # a gain at one site counts for each of its rows
    if criterion == "pseudo":  # but only once in the density of a whole fold
        share = max(share, 1 / SHARING)
    nats = NATS_PER_NUMBER * extra / (share * best.held.layout.distinct_cells)
    # A gain of so many nats for each value divides the errors by its exponential.
    power = {"log density": 0, "squared error": 2, "error": 1}[criteria.CRITERIA[criterion].grows_as]
    return abs(score) * -math.expm1(-power * nats) if power else nats


def _read(results: Any) -> dict[Any, Evidence]:
    if not isinstance(results, Mapping):
        raise TypeError(
            f"compare takes a dict of results by name, as in {{'rbf': result}}; got a {type(results).__name__}"
        )
    if not results:
        raise ValueError("there are no results to compare")
    named: dict[Any, Evidence] = {}
    for name, result in results.items():
        if not isinstance(result, CVResult):
            raise TypeError(f"{_quoted(name)} is a {type(result).__name__}: give the result of cross_validate")
        named[name] = evidence_of(as_classifier(result))
        if named[name].held.batch.numel() > 1:
            raise ValueError(
                f"{_quoted(name)} is a batch of shape {tuple(result.batch_shape)}, whose members would each need a "
                "ranking: use result.mixture() for an ensemble, or result.compare(other), which takes batches"
            )
        first = next(iter(named))
        try:
            check_paired(named[first].held, named[name].held)
        except ValueError as error:
            raise ValueError(f"{_quoted(name)} cannot be ranked beside {_quoted(first)}: {error}") from None
    return named


def _score(name: Hashable, held: HeldOut, criterion: str) -> float:
    try:
        score = criteria.fold_scores(held, criterion).double().sum().item() / held.layout.count
    except Unavailable as error:
        raise Unavailable(f"{_quoted(name)} cannot be ranked by {criterion!r}: {error}") from None
    if math.isnan(score):
        raise ValueError(f"{_quoted(name)} cannot be ranked, as its score by {criterion!r} is NaN")
    return score


def _figures(held: HeldOut) -> Row:
    """Over all tasks together."""
    names = (*OF_NUMBERS, *(OF_CLASSES if held.has_classes else ()))
    return {name: BY_NAME[name].of(Sample(held, pooled=True)).item() for name in names}


def _all_of(names: Sequence[Hashable]) -> str:
    return listed(list(map(_quoted, names)), len(names))


def _quoted(name: Hashable) -> str:
    return f"'{as_text(str(name))}'"
