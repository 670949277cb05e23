"""The record that describes one check of a summary."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from ..held_out.record import HeldOut
from ..runtime.advice import Finding
from .evidence import Output


class Unchecked(NamedTuple):
    """The outcome of a check that could not be made. Its text says what was left unchecked, and why."""

    text: str


Outcome = Finding | Unchecked | None


def for_all(held: HeldOut) -> bool:
    return True


def for_numbers(held: HeldOut) -> bool:
    return not held.has_classes


def for_intervals(held: HeldOut) -> bool:
    return held.has_intervals


def for_the_whole_line(held: HeldOut) -> bool:
    """Say whether the predictions are normal or calibrated, without a transform, and so reach all numbers."""
    return held.predictive.can_be_warped


def for_classes(held: HeldOut) -> bool:
    return held.has_classes


class Check(NamedTuple):
    """One thing that a summary checks.

    Attributes:
        flag: The code that a program tests for.
        run: The test. Without one, the finding can only come from the route or the fit.
        when, then: The manual's words for when the flag is raised, and for what to do.
        subject: What a summary says that it has checked, if anything.
        applies: Says whether a set of predictions has what the test needs.
        scope: A check of the "model" is made once, and the others for each batch member and task.
        ranked: Whose findings a ranking reports: those of "all" models, or of "none". With "best", the other models are
            checked only if the best one has a finding.
        explains: The flags that are left out when this one is raised, as it is their likely cause.
        if_flattered: What becomes of its finding if the errors look too small: it is "kept", it is "dropped", or its
            remedy is "deferred", since that would narrow the intervals.
        shows: The tables that a summary prints when this flag is raised, beside that of its figures.
    """

    flag: str
    run: Callable[[Output], Outcome] | None
    when: str
    then: str
    subject: str = ""
    applies: Callable[[HeldOut], bool] = for_all
    scope: Literal["model", "output"] = "output"
    ranked: Literal["all", "best", "none"] = "none"
    explains: tuple[str, ...] = ()
    if_flattered: Literal["kept", "deferred", "dropped"] = "kept"
    shows: tuple[Literal["verdict", "worst folds"], ...] = ()
