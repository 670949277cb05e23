"""The neighbours that a loss keeps from call to call, and the watch on whether they still suit the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import settings
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._support import progress
from ..._support.problems import warn
from ..._support.process import muted
from ...aliases import State
from ...folds.batches import layout_of
from ...folds.fold_rows import FoldRows
from ...folds.ragged import Ragged
from ...models.observations import ModelOutput
from .local_kriging import krige
from .neighborhoods import Neighbors, count_of
from .problem import LocalProblem
from .search import Search, search_points

SAMPLE = 24  # The neighbours of this many cells are searched for again in a check.
STALE = 1.05  # Neighbours are stale if their predicted error is this many times that of new ones.
# A check is due once a raw parameter has moved by LARGE_MOVE (or by that share, if it is above 1), or after any change
# once there have been MANY_CALLS.
LARGE_MOVE, MANY_CALLS = 0.1, 10
# A check reads every row, so minibatches of many rows are checked less often.
ROWS_CHECKED_PER_ROW_SCORED = 100


class _Key(NamedTuple):
    """All that the neighbours depend on, but for the data and the kernel."""

    neighbors: Neighbors
    folds: FoldRows | None
    mask: bytes | None
    coefficients: int | None
    batch: torch.Size
    forms: list[tuple[torch.Size, torch.dtype, torch.device]]


class NeighborCache:
    """The search that a loss keeps between its calls.

    Attributes:
        staleness: The last measured ratio of the predicted errors from the kept neighbours and from fresh ones.
        warns: Whether a large ratio is a warning. It is given once for each search.
        least_calls: The fewest calls between two checks. By default it follows the share of the rows that a call
            scores.
        generator: The generator that draws the minibatches. By default, torch's global one does.
    """

    def __init__(self, warns: bool = True) -> None:
        self.warns = warns
        self.least_calls: int | None = None
        self.generator: torch.Generator | None = None
        self.clear()

    def clear(self) -> None:
        self.staleness = 1.0
        self._key: _Key | None = None
        self._data: list[Tensor] = []
        self._search: Search | None = None
        self._watch: _Watch | None = None

    def search(
        self,
        output: ModelOutput,
        problem: LocalProblem,
        neighbors: Neighbors,
        folds: FoldRows | None,
        batch_size: int | None,
    ) -> Search:
        """Return the last call's search if its data and folds were the same, or else a fresh one."""
        # Outside debug mode GPyTorch lets a minibatch differ from the training inputs, and only its targets show it.
        data = output.inputs if settings.debug.on() and output.inputs else (*output.inputs, problem.target)
        key = _Key(
            neighbors,
            folds,
            None if problem.cells.observed is None else problem.cells.observed.tobytes(),
            None if problem.basis is None else problem.basis.shape[-1],
            problem.columns.shared,
            [(x.shape, x.dtype, x.device) for x in data],
        )
        if self._search is None or self._key != key or not all(map(torch.equal, self._data, data)):
            self.clear()
            self._search = fresh_search(output, problem, neighbors)
            self._key = key
            self._data = [x.detach().clone() for x in data]
        if self._watch is None:
            self._watch = _Watch(self._search, problem, folds)
        least_calls = 1 if batch_size is None else problem.cells.count // (ROWS_CHECKED_PER_ROW_SCORED * batch_size)
        least_calls = self.least_calls or least_calls
        if not self.staleness > STALE and self._watch.is_due(list(output.model.parameters()), least_calls):
            self._check(self._watch, output, problem, neighbors)
        return self._search

    def _check(self, watch: _Watch, output: ModelOutput, problem: LocalProblem, neighbors: Neighbors) -> None:
        self.staleness = watch.error_ratio(fresh_search(output, problem, neighbors), problem)
        if self.warns and self.staleness > STALE:
            warn(
                f"the kernel has changed since the neighbours were chosen, and they now give a predicted error "
                f"{self.staleness:.2f} times that of fresh ones: call update_neighbors() on the loss, between two "
                "steps of the optimiser"
            )

    def state(self) -> State | None:
        """Return the cache as plain data."""
        if self._search is None or self._key is None:
            return None
        folds = self._key.folds
        rows = None if folds is None else (folds.n, tuple(folds.scored), tuple(folds.buffers))
        key = self._key._asdict() | {"folds": rows}
        return {"key": key, "data": self._data, "points": self._search.points, "found": self._search.found}

    @classmethod
    def from_state(cls, state: State | None) -> NeighborCache:
        cache = cls()
        if state is not None:
            rows = state["key"]["folds"]
            folds = None if rows is None else FoldRows(rows[0], Ragged(*rows[1]), Ragged(*rows[2]))
            cache._key = _Key(**state["key"] | {"folds": folds})
            cache._data = state["data"]
            cache._search = Search(state["points"], cache._key.neighbors)
            cache._search.found.update(state["found"])
        return cache


def fresh_search(output: ModelOutput, problem: LocalProblem, neighbors: Neighbors) -> Search:
    return Search(
        search_points(output.prior.lazy_covariance_matrix, output.model, output.model_inputs, problem), neighbors
    )


class _Watch:
    """A fixed sample of cells, with the neighbours that the kept search gives them."""

    def __init__(self, search: Search, problem: LocalProblem, folds: FoldRows | None) -> None:
        random = np.random.default_rng(0)
        n = problem.cells.count
        if folds is None:
            self._cells = random.choice(n, min(n, SAMPLE), replace=False)
            self._removed = Ragged(self._cells, np.arange(len(self._cells) + 1))
        else:
            layout = layout_of(folds, problem.cells, problem.rhs.device)
            positions = random.choice(layout.count, min(layout.count, SAMPLE), replace=False)
            self._cells = layout.scored.values[positions]
            self._removed = layout.removed_with(layout.value_numbers[positions])
        self._can_go_stale = count_of(search.neighbors) < n - 1
        self._index = search.of_few(problem, self._cells, self._removed) if self._can_go_stale else np.empty(0)
        self._parameters: Tensor | None = None
        self._calls = 0

    def is_due(self, parameters: Sequence[Tensor], least_calls: int) -> bool:
        """Say whether the parameters have moved far or long enough since the last check to need another."""
        if not (parameters and self._can_go_stale):
            return False
        self._calls += 1
        if self._parameters is not None and self._calls < least_calls:
            return False
        present = torch.cat([parameter.detach().flatten().double() for parameter in parameters])
        if self._parameters is None or self._parameters.shape != present.shape:
            self._parameters = present
            return False
        move = ((present - self._parameters).abs() / self._parameters.abs().clamp_min(1)).max().item()
        if not (move > LARGE_MOVE or (move > 0 and self._calls >= MANY_CALLS)):
            return False
        self._parameters = present
        self._calls = 0
        return True

    def error_ratio(self, fresh: Search, problem: LocalProblem) -> float:
        """Compare the kept neighbours with fresh ones, without any trend, which a few might not determine."""
        with torch.no_grad(), progress.showing(False), muted(), suppress(NotPSDError):
            both = np.concatenate([self._index, fresh.of_few(problem, self._cells, self._removed)])
            part, neighborhoods = problem.around(both)
            old, new = krige(part.matrix, part.rhs, None, neighborhoods, None).variance.chunk(2, -1)
            return (old / new).mean(-1).max().sqrt().item()
        return 1.0
