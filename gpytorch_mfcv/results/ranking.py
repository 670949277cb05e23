"""Any number of models in the order of their scores."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from .._support.storage import formats
from ..aliases import State
from ..held_out import criteria
from ..held_out.criteria import NameOrWeights
from .advice.check import FITTED_REFIT
from .advice.checks import CHECKS
from .scores.figures import Figure, figure_named, written
from .scores.table import UNKNOWN, Printout, Table, as_text, format_like, listed, with_error

if TYPE_CHECKING:
    import pandas

ON_DETAILS = "Call .details() for what each column means, and for every note."
OF_NUMBERS = ("rmse", "crps", "coverage")
OF_CLASSES = ("log_score", "brier", "auc", "accuracy")
# Other scores contradict a ranking if the best model's errors are SHARP_RATIO times another's, or if its log score is
# SHARP_NATS lower. That much is lost by errors that are 1.8 times their predicted size.
SHARP_RATIO, SHARP_NATS = 1.25, 0.5
# A row holds the columns of ``to_frame``, the ends "low" and "high" of the difference's interval, and the "allowance".
# It has a "log" score if that is of the same kind as the best model's. "is_unlike" marks a criterion that is not.
Row = dict[str, float]
Flags = dict[Hashable, tuple[str, ...]]


class Ranking:
    """Models from the best to the worst, which print as text or HTML. :func:`compare` makes it.

    Attributes:
        criterion: The name of the score, or the weights of several.
        notes: What a reader must know, such as that the results come from different routes.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self,
        criterion: NameOrWeights,
        rows: dict[Hashable, Row],
        notes: tuple[str, ...],
        flags: Flags,
        routine: tuple[str, ...] = (),
    ) -> None:
        self.criterion = criterion
        self.notes = notes
        self._rows = rows
        self._flags = flags
        self._routine = routine  # These notes only explain the method, so they are kept for the details.

    @property
    def best(self) -> Hashable:
        """The name of the model with the highest score."""
        return next(iter(self._rows))

    @property
    def ties(self) -> tuple[Hashable, ...]:
        """The names of the models that the evidence cannot tell from the best. It is empty if the best is clear.

        A difference is clear if its interval excludes 0, after allowing for the number of models and for what any extra
        fitted parameters of the best have gained from the held-out rows. The difference between a log density and a log
        probability is never clear.
        """
        _, *others = self._rows.items()
        return tuple(name for name, row in others if row.get("is_unlike") or not row["high"] + row["allowance"] < 0)

    @property
    def flags(self) -> tuple[str, ...]:
        """A code for each warning on any of the models, as in :class:`Summary`."""
        raised = {flag for own in self._flags.values() for flag in own}
        return tuple(check.flag for check in CHECKS if check.flag in raised)

    @property
    def conclusion(self) -> str:
        """A few sentences on which differences from the best are clear, and on whether other scores disagree."""
        best, *others = self._rows
        if not others:
            return f"{quoted(best)} is the only model."
        sentences = [*self._on_differences(), *self._on_other_scores()]
        if all("no_skill" in self._flags.get(name, ()) for name in self._rows):
            sentences.insert(0, "Even the best of these models is no better than a baseline.")
        elif "no_skill" in self._flags.get(best, ()):
            sentences.append(f"By its squared error, {quoted(best)} is no better than a baseline.")
        return " ".join(sentences)

    def to_frame(self) -> pandas.DataFrame:
        """Give the table to pandas.

        Returns:
            A row for each model, indexed by name, best first. The columns are ``score`` (larger is better),
            ``difference`` (the score less the best one), its ``standard_error``, ``rmse``, ``crps`` and the
            ``coverage`` of 95% intervals. Classifiers add ``log_score``, ``brier``, ``auc`` and ``accuracy``. What a
            model does not have is NaN.
        """
        import pandas

        index = pandas.Index(list(self._rows), name="model", tupleize_cols=False)
        columns = ["score", "difference", "standard_error", *OF_NUMBERS, *(OF_CLASSES if self._has_classes() else ())]
        return pandas.DataFrame(list(self._rows.values()), index=index, columns=columns)

    def details(self) -> Printout:
        """Show the ranking with the definition of each column, and with all its notes.

        Returns:
            A report that prints as text or, in a notebook, as HTML.
        """
        return Printout(self.conclusion, [self._table().explained()], self.notes)

    def __repr__(self) -> str:
        return repr(self._brief())

    def _repr_html_(self) -> str:
        return self._brief()._repr_html_()

    def _brief(self) -> Printout:
        notes = [note for note in self.notes if note not in self._routine]
        return Printout(self.conclusion, [self._table()], [*notes, ON_DETAILS])

    def _on_differences(self) -> list[str]:
        """Say which models are clearly worse than the best, and which are ties."""
        best, *others = self._rows
        if any(math.isnan(self._rows[name]["high"]) for name in others):
            return [f"{quoted(best)} scores best, but one fold cannot say whether any difference is clear."]
        unlike = [name for name in others if self._rows[name].get("is_unlike")]
        ties = [name for name in self.ties if name not in unlike]
        clear = [name for name in others if name not in self.ties]
        opening = f"{quoted(best)} scores best"
        if clear:
            opening += f" and is clearly better than {all_of(clear)}"
        if ties:
            opening += f", but these folds cannot tell it from {all_of(ties)}"
        if unlike:
            opening += f", but its score cannot be set against that of {all_of(unlike)}"
        sentences = [f"{opening}."]
        if unlike:
            sentences.append("A density is no probability: name no criterion, and one that all share is chosen.")
        if allowed := [name for name in ties if self._rows[name]["high"] < 0]:
            sentences.append(
                f"Its lead over {all_of(allowed)} is within what its parameters may have gained by seeing the "
                f"held-out rows. To settle it, assess each model with {FITTED_REFIT}."
            )
        return sentences

    def _on_other_scores(self) -> list[str]:
        """Name the model whose means, or whose distributions, are far better than those of the best."""
        rows = self._rows
        best = rows[self.best]
        are_classifiers = all("brier" in row for row in rows.values())
        figure, ratio = ("brier", SHARP_RATIO**2) if are_classifiers else ("rmse", SHARP_RATIO)
        nearest = min(rows, key=lambda name: rows[name][figure])
        likeliest = max(rows, key=lambda name: rows[name].get("log", -math.inf))
        if best[figure] > ratio * rows[nearest][figure]:
            rival, key, heading = nearest, figure, figure_named(figure).heading
            advice = 'If the squared error matters most, rank by "mse".'
        elif best.get("log", math.inf) < rows[likeliest].get("log", -math.inf) - SHARP_NATS:
            rival, key, heading = likeliest, "log", "log score"
            advice = 'If the uncertainty matters too, rank by "log".'
        else:
            return []
        own, other = (format_like([row[key]])(row[key]) for row in (best, rows[rival]))
        return [
            f"The criteria disagree sharply: its {heading} is {own}, and that of {quoted(rival)} is {other}.",
            advice,
        ]

    def _has_classes(self) -> bool:
        return any("brier" in row for row in self._rows.values())

    def _figures(self) -> list[Figure]:
        """List the figures that some model has, apart from the one that is the score itself."""
        names = OF_CLASSES if self._has_classes() else OF_NUMBERS
        known = {name for row in self._rows.values() for name, value in row.items() if not math.isnan(value)}
        return [figure_named(name) for name in names if name in known and name != f"{self.criterion}_score"]

    def _table(self) -> Table:
        best = self._rows[self.best]
        figures = self._figures()
        write_score = format_like([1.0 if criteria.is_log_density(self.criterion) else abs(best["score"])])
        write_error = format_like(row["rmse"] for row in self._rows.values())
        columns = {
            "model": "",
            "score": f"The score is {criteria.meaning_of(self.criterion)}, per value.",
            "difference from the best": "A difference is followed by its standard error.",
            **{figure.heading_at(0.95): figure.definition for figure in figures},
        }
        if self.flags:
            columns["flags"] = "A flag names a finding, which that result's summary explains."
        lines = []
        for name, row in self._rows.items():
            difference = UNKNOWN if row is best else with_error(write_score, row["difference"], row["standard_error"])
            cells = [str(name), write_score(row["score"]), difference]
            cells += [written(figure, row.get(figure.name, math.nan), write_error) for figure in figures]
            if self.flags:
                cells.append(", ".join(self._flags.get(name, ())))
            lines.append(cells)
        title = f"Models by the criterion {self.criterion!r} ({criteria.direction_of(self.criterion)})"
        return Table(title, list(columns), lines, meanings=list(columns.values()))

    def __getstate__(self) -> State:
        state = {"criterion": self.criterion, "rows": self._rows, "notes": self.notes, "flags": self._flags}
        return formats.stamped(state | {"routine": self._routine}, on_host=True)

    def __setstate__(self, state: State) -> None:
        Ranking.__init__(self, **formats.opened(state, "ranking"))


def rows_in(ranking: Ranking) -> dict[Hashable, Row]:
    return ranking._rows


def all_of(names: Sequence[Hashable]) -> str:
    return listed(list(map(quoted, names)), len(names))


def quoted(name: Hashable) -> str:
    return f"'{as_text(str(name))}'"
