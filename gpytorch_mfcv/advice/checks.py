"""The checks, one record each, and running them. Summaries, rankings and the manual's table all read that list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from ..held_out.provenance import TUNED
from ..runtime.advice import Finding
from ..scores.table import listed
from . import findings
from .evidence import Evidence, Part
from .findings import (
    AUC_GAP,
    FEW_INDEPENDENT,
    FEW_VALUES,
    LITTLE_SKILL,
    NO_SKILL,
    PLAIN_NUMBERS,
    SKEW,
    Outcome,
    Unchecked,
)
from .remedies import FITTED_REFIT


class Check(NamedTuple):
    """
    Attributes:
        run: If there is none, the finding can only come from the route or the fit.
        subject: What a summary says that it has checked.
        when, then: For the manual.
        of: Which predictions it is for.
        scope: A check of the "model" is made once, and the others for each batch member and task.
        ranked: Whose findings a ranking reports.
        explains: The flags that are left out when this one is raised, as it is their likely cause.
    """

    flag: str
    run: Callable[[Part], Outcome] | None
    subject: str
    when: str
    then: str
    of: Literal["all", "numbers", "classes"] = "numbers"
    scope: Literal["model", "part"] = "part"
    ranked: Literal["all", "best", "none"] = "none"
    explains: tuple[str, ...] = ()


# From the most serious to the least.
CHECKS = (
    Check(
        "flattered",
        findings.flattered,
        "the rows for each fitted parameter",
        f"the folds train on under {FEW_VALUES} values for each fitted number, counting networks and learnt inducing "
        f"points; or their rows err together, as at one site, and count as under {FEW_INDEPENDENT} for each number "
        f"beyond {PLAIN_NUMBERS}; or the model was fine-tuned on these folds",
        "assess it with `refit=True`",
        "all",
        "model",
        "all",
    ),
    Check(
        "approximate",
        None,
        "",
        "the neighbours, or your variational distribution, are far from the exact answer",
        "take more neighbours, or call `fit`",
        "all",
        "model",
        "all",
    ),
    Check(
        "poor_fit",
        None,
        "",
        "the fit of some fold did not converge, ended flat or was held back by a bound",
        "do as its warning says",
        "all",
        "model",
        "all",
    ),
    Check("one_class", findings.one_class, "", "the folds score one class alone", "choose other folds", "classes"),
    Check(
        "skewed",
        findings.skewed,
        "the skew of the targets",
        f"the targets are positive with a skewness above {SKEW:g}, which logarithms halve, and the errors show it too",
        "model their logarithm",
        explains=("group_effect", "outlying_folds", "correlated", "too_narrow", "too_wide"),
    ),
    Check(
        "bias",
        findings.bias,
        "the level of the predictions",
        "the mean error is clear (p < 0.01) and above 0.3 of the RMSE, or is above two predicted standard deviations",
        "add a constant or a trend",
        explains=("group_effect",),
    ),
    Check(
        "group_effect",
        findings.group_effect,
        "",
        "in at least a fifth of the folds (p < 0.002), the rows share an offset that the model does not expect",
        "add a term for the groups to the kernel",
        explains=("outlying_folds", "correlated"),
    ),
    Check(
        "uneven_noise",
        findings.uneven_noise,
        "the evenness of the noise",
        "the size of the errors clearly changes (p < 0.01, by a factor above 1.3) with the prediction or an input, "
        "or from fold to fold",
        "give each row its own noise, model the logarithm, or fit the parts apart",
        explains=("outlying_folds", "correlated"),
    ),
    Check(
        "outlying_folds",
        findings.outlying_folds,
        "each fold",
        "a few folds or rows fail their test, and the rest do not",
        "look at those rows",
    ),
    Check(
        "no_skill",
        findings.no_skill,
        "the skill",
        f"the skill is under {NO_SKILL:.0%}, or under {LITTLE_SKILL:.0%} and not clearly above 0, once a little is "
        "allowed for what was fitted; or a constant fitted to all rows does as well",
        "change the inputs or the kernel",
        "all",
        ranked="best",
    ),
    Check(
        "miscalibrated",
        findings.miscalibrated,
        "",
        f"two classes are told apart, but the probabilities have no skill, or the AUC is {AUC_GAP} higher within folds",
        "look at `plots.reliability`",
        "classes",
    ),
    Check(
        "too_narrow", findings.too_narrow, "the size of the errors", "the errors are too large in most rows", "rescale"
    ),
    Check("too_wide", findings.too_wide, "", "the errors are too small", "rescale"),
    Check(
        "correlated",
        findings.correlated,
        "",
        "many folds fail their test, although each interval is of the right width",
        "change the kernel",
    ),
)


class Report(NamedTuple):
    """The findings from the most serious, the subjects that passed, and what could not be checked."""

    findings: list[Finding]
    passed: list[str]
    unchecked: list[str]


def run_checks(evidence: Evidence, checks: Sequence[Check] = CHECKS) -> Report:
    report = Report([], [], [])
    kind = "classes" if evidence.held.has_classes else "numbers"
    explained: set[tuple[Part, str]] = set()
    known = [problem.finding() for problem in evidence.held.route.problems]
    if evidence.provenance.caller.is_tuned:
        known.append(Finding("flattered", TUNED, f"Assess it on other folds, or call {FITTED_REFIT}."))
    for check in checks:
        report.findings.extend(finding for finding in known if finding.flag == check.flag)
        if check.run is None or check.of not in ("all", kind):
            continue
        parts = evidence.parts[:1] if check.scope == "model" else evidence.parts
        outcomes = {part: check.run(part) for part in parts if (part, check.flag) not in explained}
        found = {part: outcome for part, outcome in outcomes.items() if isinstance(outcome, Finding)}
        unchecked = [outcome.text for outcome in outcomes.values() if isinstance(outcome, Unchecked)]
        explained |= {(part, flag) for part in found for flag in check.explains}
        report.unchecked.extend(dict.fromkeys(unchecked))
        if found:
            report.findings.append(next(iter(found.values())) if check.scope == "model" else _with_places(found))
        elif check.subject and not unchecked and (check.flag != "skewed" or evidence.held.predictive.is_normal):
            report.passed.append(check.subject)
    return report


def _with_places(found: dict[Part, Finding]) -> Finding:
    """The first part's finding in full, and the names of the others."""
    (first, finding), *others = found.items()
    if not first.name:
        return finding
    also = f" So it is in {listed([f'[{part.name}]' for part, _ in others])}, with other figures." if others else ""
    return finding._replace(found=f"[{first.name}] {finding.found}{also}")
