"""The exact route, by whichever method costs least for the folds."""

from __future__ import annotations

from ..folds import training
from ..folds.batches import Layout, layout_of
from ..folds.fold_rows import FoldRows
from .closed_form import ClosedForm
from .conditioning import Direct, Nested, NestedWithLikelihood
from .dense import Dense
from .from_precision import FromPrecision
from .independent import Independent
from .low_rank import LowRank
from .system import System

METHODS: dict[str, type[ClosedForm]] = {route.method: route for route in (FromPrecision, Nested, Direct)}
# These are in flops: the cost of one entry of a kernel, and the overhead that the nested method avoids.
ENTRY, SAVED_BY_NESTING = 1e3, 3e7
# A likelihood is too dear if it makes a step this many times slower, and slower than that of this many values, which
# takes about half a second.
MOST_SLOWDOWN, CHEAP_VALUES = 10, 3000


def for_windows(system: System, folds: FoldRows, with_likelihood: bool = False) -> type[ClosedForm] | None:
    """Give the method that conditions on each fold's training rows, if that costs less than the precision.

    Args:
        with_likelihood: Whether the likelihood will be wanted beside the folds.
    """
    method = _cheapest(system, folds, with_likelihood)[0]
    if method == "nested":
        return NestedWithLikelihood if with_likelihood else Nested
    return Direct if method == "direct" else None


def exact(system: System, folds: FoldRows) -> ClosedForm:
    return (for_windows(system, folds) or FromPrecision)(system, folds)


def check_cost_of_likelihood(joint: ClosedForm) -> None:
    """Refuse to add the likelihood to folds that cost far less, such as short windows on a long series."""
    alone, together = (_cheapest(joint.system, joint.folds, flag)[1] for flag in (False, True))
    if together > max(MOST_SLOWDOWN * alone, _cost_of_likelihood(CHEAP_VALUES, 1)):
        raise ValueError(
            f"the criterion includes the likelihood of all {joint.cells.count:,} values, which would cost far more "
            'than these folds, since they train on few rows: give criterion="pseudo" for the folds alone, or add '
            "neighbors=30"
        )


def _cheapest(system: System, folds: FoldRows, with_likelihood: bool) -> tuple[str, float]:
    """Name the method that costs least, with its cost. Where there is no choice, that counts as 0."""
    structure = system.structure.inner if isinstance(system.structure, Independent) else system.structure
    if not len(folds.buffers.values) or isinstance(structure, LowRank):
        return "precision", 0.0
    layout = layout_of(folds, system.cells, system.rhs.device)
    tasks = 1 if isinstance(system.structure, Dense) else system.cells.width
    if (key := f"method for {tasks}, {with_likelihood}") not in layout.cache:
        layout.cache[key] = min(_costs(layout, tasks, with_likelihood).items(), key=lambda item: item[1])
    return layout.cache[key]


def _cost_of_likelihood(n: float, tasks: int) -> float:
    return n**3 / tasks**2 + ENTRY * n**2 / tasks


def _costs(layout: Layout, tasks: int, with_likelihood: bool) -> dict[str, float]:
    """Estimate the flops of a step by each method. Only the precision gains from a structure that separates tasks."""
    n = float(layout.cells.count)
    live = layout.sizes > 0
    scored, buffers = (sizes[live].astype(float) for sizes in (layout.sizes, layout.buffers.sizes))
    removed = scored + buffers
    kept = n - buffers
    blocks = 6 * (removed**3 + buffers**3).sum() / tasks**2 + ENTRY * (removed**2).sum() / tasks
    costs = {
        "precision": 2 * n**3 / tasks**2 + ENTRY * n**2 / tasks + blocks,
        "direct": (10 * kept**3 + 2 * ENTRY * kept**2).sum() + (tasks > 1) * ENTRY * n**2,
    }
    if with_likelihood:
        costs["direct"] += _cost_of_likelihood(n, tasks)
    if (nesting := training.nesting_of(layout)) is not None:
        size = n if with_likelihood else float(len(nesting.order))
        widths = nesting.widths[live]
        bands = (scored * widths * (6 * scored + ENTRY) + 6 * scored**3).sum()
        costs["nested"] = 3 * size**3 + ENTRY * size**2 + bands - SAVED_BY_NESTING
    return costs
