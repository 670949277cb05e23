"""The function ``compare``, which makes a ranking."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Literal, TypeVar

from .._support.precision import full_precision
from .._support.problems import Finding
from ..fitting.refit.loop import POOLED, REFITTED
from ..held_out import criteria
from ..held_out.criteria import NameOrWeights
from ..held_out.predictive import Unavailable
from ..held_out.record import HeldOut
from .advice.check import FITTED_REFIT
from .advice.checks import CHECKS, run_checks
from .advice.evidence import Evidence
from .calibration.calibration import BY_FOLD
from .comparison import Shared, are_unlike, check_alike, check_paired, compare_pair, notes_on_routes, shared_criterion
from .ranking import OF_CLASSES, OF_NUMBERS, Flags, Ranking, Row, all_of, quoted
from .result import CVResult, evidence_of
from .scores.figures import Sample, figure_named
from .scores.spread import FORESIGHT
from .scores.verdict import SHARING
from .summarising import note_on_mask

Name = TypeVar("Name", bound=Hashable)
# By having seen the held-out rows, one more fitted parameter gains at most this much in the total held-out log density,
# if the rows are independent. The benchmark suite "advice" judges the rankings that follow.
NATS_PER_PARAMETER = 1.5


@full_precision
def compare(
    results: Mapping[Name, CVResult],
    criterion: Literal["log", "pseudo", "mse", "crps"] | Mapping[str, float] | None = None,
) -> Ranking:
    """Rank any number of models that were assessed on the same folds and targets.

    Args:
        results: The result of each model, of any kind, by a name of your choice.
        criterion: The score, as for :class:`MultiFoldCVLoss`. By default it is the log density of each held-out value.
            If some model has no variance, or some give densities and others probabilities, the default is ``"mse"``
            or ``"crps"`` instead, and a note says so.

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
    by_quoted_name = {quoted(name): held for name, held in named.items()}
    chosen, reasons = shared_criterion(by_quoted_name) if criterion is None else Shared(criteria.checked(criterion))
    check_alike(by_quoted_name, chosen)
    rows = _rows(evidence, chosen)
    best = next(iter(rows))
    flags, remarks = _checked(evidence, best)
    if any(row["high"] < 0 <= row["high"] + row["allowance"] for row in rows.values()):
        flags[best] = tuple(dict.fromkeys(("flattered", *flags[best])))
    on_allowance = _note_on_allowance(rows)
    by_model = {text: f"{all_of(names)}: {text}" for text, names in remarks.items()}
    notes = (
        *reasons,
        *notes_on_routes(by_quoted_name, chosen),
        *on_allowance,
        *by_model.values(),
        *note_on_mask(named[best]),
    )
    # The conclusion itself speaks of an allowance that decides a tie.
    routine = (*on_allowance, *(note for text, note in by_model.items() if text in (REFITTED, POOLED, BY_FOLD)))
    return Ranking(chosen, rows, notes, flags, routine)


def _note_on_allowance(rows: dict[Hashable, Row]) -> list[str]:
    allowed = [name for name, row in rows.items() if row["allowance"]]
    if not allowed:
        return []
    best = next(iter(rows))
    return [
        f"{quoted(best)} has more parameters fitted or tuned to the held-out rows than {all_of(allowed)}. "
        f"So a clear lead must exceed {NATS_PER_PARAMETER} in total log density for each, and more in forecasts or "
        f"where rows err together. {FITTED_REFIT} needs no such allowance."
    ]


def _rows(evidence: dict[Hashable, Evidence], criterion: NameOrWeights) -> dict[Hashable, Row]:
    """Make the row of each model, from the best."""
    scores = {name: _score(name, own.held, criterion) for name, own in evidence.items()}
    best, *others = sorted(scores, key=lambda name: -scores[name])
    leader = evidence[best].held
    zeros = dict.fromkeys(("difference", "standard_error", "low", "high", "allowance"), 0.0)
    rows = {best: {"score": scores[best]} | zeros | _figures(leader, leader)}
    for name in others:
        held = evidence[name].held
        # The best is chosen afterwards, so any pair might have been the one that is reported.
        pair = compare_pair(held, leader, criterion, math.comb(len(evidence), 2))
        allowances = [
            weight * _allowance(evidence[best], evidence[name], part)
            for part, weight in criteria.weights_of(criterion).items()
        ]
        rows[name] = {
            "score": scores[name],
            "difference": scores[name] - scores[best],
            "standard_error": pair.standard_error.item(),
            "low": pair.low.item(),
            "high": pair.high.item(),
            "allowance": sum(allowances),
            "is_unlike": float(are_unlike(held, leader, criterion)),
        } | _figures(held, leader)
    return rows


def _checked(evidence: dict[Hashable, Evidence], best: Hashable) -> tuple[Flags, dict[str, list[Hashable]]]:
    """Run the checks that a ranking reports. Return each model's flags, and the models that each remark is on."""
    reports = {best: run_checks(evidence[best], [check for check in CHECKS if check.ranked != "none"])}
    raised = {finding.flag for finding in reports[best].findings}
    checks = [check for check in CHECKS if check.ranked == "all" or (check.ranked == "best" and check.flag in raised)]
    flags = {}
    said: dict[str, list[Hashable]] = defaultdict(list)
    for name, own in evidence.items():
        report = reports[name] if name in reports else run_checks(own, checks)
        flags[name] = tuple(dict.fromkeys(finding.flag for finding in report.findings))
        unchecked = [f"Unchecked: {text}." for text in report.unchecked]
        for text in (*map(Finding.sentences, report.findings), *unchecked, *own.held.notes):
            said[text].append(name)
    return flags, said


def _allowance(best: Evidence, other: Evidence, criterion: str) -> float:
    """Bound what the best model's extra fitted parameters added to its score. Tuning on these folds counts them all."""
    extra = best.held.fitted_parameters or 0
    if other.provenance.caller.is_tuned or not best.provenance.caller.is_tuned:
        extra -= other.held.fitted_parameters or 0
    if extra <= 0:
        return 0.0
    # A gain at one site counts for each of its rows, but only once in the density of a whole fold.
    share = min(best.independent_share, other.independent_share)
    if criterion == "pseudo":
        share = max(share, 1 / SHARING)
    nats = NATS_PER_PARAMETER * extra / (share * best.held.layout.distinct_cells)
    nats *= FORESIGHT if best.held.folds.is_forecast else 1
    # A gain of this many nats for each value divides the errors by its exponential.
    power = {"log density": 0, "squared error": 2, "error": 1}[criteria.CRITERIA[criterion].grows_as]
    return abs(_mean_score(other.held, criterion)) * -math.expm1(-power * nats) if power else nats


def _read(results: Mapping[Name, CVResult]) -> dict[Hashable, Evidence]:
    """Check that the results can be ranked together, and return the evidence of each."""
    if not isinstance(results, Mapping):
        raise TypeError(
            f"compare takes a dict of results by name, as in {{'rbf': result}}; got a {type(results).__name__}"
        )
    if not results:
        raise ValueError("there are no results to compare")
    named: dict[Hashable, Evidence] = {}
    for name, result in results.items():
        if not isinstance(result, CVResult):
            raise TypeError(f"{quoted(name)} is a {type(result).__name__}: give the result of cross_validate")
        named[name] = evidence_of(result)
        if named[name].held.batch.numel() > 1:
            raise ValueError(
                f"{quoted(name)} is a batch of shape {tuple(result.batch_shape)}, whose members would each need a "
                "ranking: use result.mixture() for an ensemble, or result.compare(other), which takes batches"
            )
        first = next(iter(named))
        try:
            check_paired(named[first].held, named[name].held)
        except ValueError as error:
            raise ValueError(f"{quoted(name)} cannot be ranked beside {quoted(first)}: {error}") from None
    return named


def _score(name: Hashable, held: HeldOut, criterion: NameOrWeights) -> float:
    try:
        score = _mean_score(held, criterion)
    except Unavailable as error:
        raise Unavailable(f"{quoted(name)} cannot be ranked by {criterion!r}: {error}") from None
    if math.isnan(score):
        raise ValueError(f"{quoted(name)} cannot be ranked, as its score by {criterion!r} is NaN")
    return score


def _mean_score(held: HeldOut, criterion: NameOrWeights) -> float:
    return criteria.fold_scores(held, criterion).double().sum().item() / held.layout.count


def _figures(held: HeldOut, best: HeldOut) -> Row:
    """Compute the figures of a row, over all tasks together."""
    names = (*OF_NUMBERS, *(OF_CLASSES if held.has_classes else ()))
    sample = Sample(held, pooled=True)
    figures = {name: figure_named(name).of(sample).item() for name in names}
    if held.predictive.has_spread and not are_unlike(held, best, "log"):
        figures["log"] = figure_named("log_score").of(sample).item()
    return figures
