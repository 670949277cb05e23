"""The list of checks, which summaries, rankings and the manual all read, and the function that runs them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..._support.problems import Finding
from ..scores.table import listed
from .check import Check, Unchecked
from .classes import MISCALIBRATED, ONE_CLASS
from .evidence import Evidence, Output
from .intervals import OUTLYING_FOLDS, TOO_NARROW, TOO_WIDE, WRONG_SHAPE
from .leaks import APPROXIMATE, COPIED_ROWS, FLATTERED, POOR_FIT, known_findings
from .means import BEATEN_BY_LINE, BIAS, NO_SKILL
from .powers import BELOW_ZERO, SKEWED
from .season import SEASON
from .uneven_noise import UNEVEN_NOISE
from .within_folds import CORRELATED, GROUP_EFFECT

# They are ordered from the most serious to the least. Their thresholds are judgements of what is worth a user's time,
# and the benchmark suite "advice" measures the false alarms and the misses that result.
CHECKS = [
    COPIED_ROWS,
    FLATTERED,
    APPROXIMATE,
    POOR_FIT,
    ONE_CLASS,
    SKEWED,
    BELOW_ZERO,
    BIAS,
    SEASON,
    GROUP_EFFECT,
    UNEVEN_NOISE,
    OUTLYING_FOLDS,
    BEATEN_BY_LINE,
    NO_SKILL,
    MISCALIBRATED,
    TOO_NARROW,
    TOO_WIDE,
    WRONG_SHAPE,
    CORRELATED,
]
FLATTERING = (COPIED_ROWS.flag, FLATTERED.flag)
DEFERRED = "Get honest figures first, since a correction by errors that are too small would make the model too sure."


class Report(NamedTuple):
    """The findings from the most serious, the subjects that passed, and what could not be checked."""

    findings: list[Finding]
    passed: list[str]
    unchecked: list[str]


def run_checks(evidence: Evidence, checks: Sequence[Check] = CHECKS) -> Report:
    """Run the checks in order, and skip any whose fault an earlier finding already explains."""
    report = Report([], [], [])
    known = known_findings(evidence.held)
    explained: set[tuple[Output, str]] = set()
    for check in checks:
        report.findings.extend(finding for finding in known if finding.flag == check.flag)
        if check.run is None or not check.applies(evidence.held):
            continue
        outputs = evidence.outputs[:1] if check.scope == "model" else evidence.outputs
        outcomes = {output: check.run(output) for output in outputs if (output, check.flag) not in explained}
        found = {output: outcome for output, outcome in outcomes.items() if isinstance(outcome, Finding)}
        unchecked = [outcome.text for outcome in outcomes.values() if isinstance(outcome, Unchecked)]
        for output in found:
            output.flags.add(check.flag)
            explained |= {(output, flag) for flag in check.explains}
        report.unchecked.extend(dict.fromkeys(unchecked))
        if found and check.if_flattered != "kept" and any(own.flag in FLATTERING for own in report.findings):
            if check.if_flattered == "dropped":
                continue
            found = {output: finding._replace(remedy=DEFERRED) for output, finding in found.items()}
        if found:
            report.findings.append(next(iter(found.values())) if check.scope == "model" else _with_names(found))
        elif check.subject and not unchecked:
            report.passed.append(check.subject)
    return report


def _with_names(found: dict[Output, Finding]) -> Finding:
    """Give the first output's finding in full, and the names of the others."""
    (first, finding), *others = found.items()
    if not first.name:
        return finding
    names = [f"[{output.name}]" for output, _ in others]
    also = f" So it is in {listed(names)}, with other figures." if others else ""
    return finding._replace(found=f"[{first.name}] {finding.found}{also}")
