"""The exact route, by whichever method costs least for the folds."""

from __future__ import annotations

from torch import Tensor

from ...aliases import TrendLike
from ...indexing import training
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout, layout_of
from ...models.model_output import ModelOutput, noise_of
from ...runtime.shards import ONE_PROCESS, Shards
from ...structures.dense import Dense
from ...structures.independent import Independent
from ...structures.low_rank import LowRank
from ...structures.system import System
from .base import ClosedForm
from .conditioning import Direct, Nested
from .from_precision import FromPrecision

METHODS: dict[str, type[ClosedForm]] = {route.method: route for route in (FromPrecision, Nested, Direct)}
# These are in flops: the cost of one entry of a kernel, and the overhead that the nested method avoids.
ENTRY, SAVED_BY_NESTING = 1e3, 3e7


def exact(system: System, folds: FoldRows, noise: dict[str, Tensor] | None = None) -> ClosedForm:
    structure = system.structure.inner if isinstance(system.structure, Independent) else system.structure
    if not len(folds.buffers.values) or isinstance(structure, LowRank):
        return FromPrecision(system, folds, noise)
    layout = layout_of(folds, system.cells, system.rhs.device)
    tasks = 1 if isinstance(system.structure, Dense) else system.cells.width
    if (key := f"method for {tasks}") not in layout.cache:
        costs = _costs(layout, tasks)
        layout.cache[key] = min(costs, key=costs.__getitem__)
    return METHODS[layout.cache[key]](system, folds, noise)


def exact_of(
    output: ModelOutput,
    folds: FoldRows,
    trend: TrendLike,
    shards: Shards = ONE_PROCESS,
    probes: int = 0,
    for_density: bool = False,
) -> ClosedForm:
    """Take the exact route for a model, in the user's units."""
    system = System.of(output.data, trend, output.inputs, output.units, shards, probes, for_density)
    return exact(system, folds, noise_of(output))


def _costs(layout: Layout, tasks: int) -> dict[str, float]:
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
    if (nesting := training.nesting_of(layout)) is not None:
        size = float(len(nesting.order))
        widths = nesting.widths[live]
        bands = (scored * widths * (6 * scored + ENTRY) + 6 * scored**3).sum()
        costs["nested"] = 3 * size**3 + ENTRY * size**2 + bands - SAVED_BY_NESTING
    return costs
