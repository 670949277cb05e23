"""The choice of a route, for the loss and for ``cross_validate`` alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from torch import Tensor

from ._support.shards import ONE_PROCESS, Shards
from .aliases import TrendLike
from .approximate.neighbors import self_check
from .approximate.neighbors.cache import NeighborCache, fresh_search
from .approximate.neighbors.from_neighbors import FromNeighbors, Minibatch
from .approximate.neighbors.neighborhoods import Neighbors, check_neighbors, describe
from .approximate.neighbors.problem import LocalProblem
from .exact.from_precision import FromPrecision
from .exact.methods import for_windows
from .exact.system import System, lapack_threads
from .folds.batches import layout_of
from .folds.fold_rows import FoldRows
from .held_out.joint import Joint, ScaledJoint
from .held_out.record import UNKNOWN, HeldOut, Provenance, Route
from .models.keywords import check_positive
from .models.observations import ModelOutput, noise_of
from .models.trend import check_trend

MOST_PROBES = 10_000


@dataclass(frozen=True)
class Options:
    """The user's arguments that decide the route. Those that do not go together are refused here.

    Attributes:
        criterion: The criterion of a loss, as the weight of each name or as a function. Nothing else is then asked of
            the predictions.
    """

    trend: TrendLike = None
    neighbors: Neighbors | None = None
    criterion: Mapping[str, float] | Callable[..., Tensor] | None = None
    probes: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        check_trend(self.trend)
        check_neighbors(self.neighbors)
        check_positive(self.probes, "probes", most=MOST_PROBES)
        check_positive(self.batch_size, "batch_size")
        if self.neighbors is not None and "joint" in self.names:
            raise ValueError("'joint' needs the covariance across folds, which neighbors= lacks: use 'pseudo'")
        if self.batch_size is not None:
            self._check_minibatches()

    @property
    def names(self) -> Collection[str]:
        """The named criteria that are wanted."""
        return self.criterion.keys() if isinstance(self.criterion, Mapping) else ()

    @property
    def reads_folds(self) -> bool:
        return list(self.names) != ["marginal"]

    @property
    def adds_likelihood(self) -> bool:
        """Whether the likelihood is wanted beside a criterion on the folds."""
        return "marginal" in self.names and self.reads_folds

    def _check_minibatches(self) -> None:
        """Refuse ``batch_size`` unless the criterion is a mean over rows that are predicted on their own."""
        if self.neighbors is None:
            raise ValueError(
                "batch_size= needs neighbors=, since only then is each row predicted on its own: add neighbors=30"
            )
        if callable(self.criterion):
            raise ValueError(
                "batch_size= needs a criterion that is a mean over rows, which a function need not be: give "
                "'blend', 'pseudo', 'log', 'mse', 'crps' or 'marginal'"
            )
        if "marginal" in self.names and self.trend is not None:
            raise ValueError(
                "batch_size= needs a mean over rows, but the criterion includes the likelihood. With a trend that is "
                "the restricted likelihood (REML), which estimates the trend from all rows at once: give "
                'criterion="pseudo" or "log", or drop trend= or batch_size='
            )


def hold_out(
    output: ModelOutput,
    folds: FoldRows,
    options: Options,
    cache: NeighborCache | None = None,
    shards: Shards = ONE_PROCESS,
    provenance: Provenance = UNKNOWN,
) -> HeldOut:
    """Predict each fold of an exact model at its present hyperparameters.

    Args:
        cache: Where a loss keeps its neighbours. Without one they are searched for, and they check themselves.
    """
    neighbors = options.neighbors
    joint: Joint
    if neighbors is None:
        threads = _lapack_threads(output, folds, options)
        system = System.of(output.data, options.trend, output.inputs, shards, options.probes or 0, threads)
        method = for_windows(system, folds, options.adds_likelihood) or FromPrecision
        joint, route = method(system, folds, noise_of(output)), Route()
    elif cache is None:
        joint, route = _checked_neighbors(output, folds, options.trend, neighbors)
    else:
        joint, route = _kept_neighbors(output, folds, options, neighbors, cache), Route(describe(neighbors))
    if output.units is not None:
        joint = ScaledJoint(joint, *map(joint.cells.select, output.units))
    return HeldOut.of_joint(joint, route, provenance)


def _lapack_threads(output: ModelOutput, folds: FoldRows, options: Options) -> int | None:
    """Give the threads that LAPACK may use, or ``None`` for folds that it cannot serve."""
    layout = layout_of(folds, output.data.cells, output.data.target.device)
    is_plain = (layout.disjoint and not layout.buffered) or not options.reads_folds
    return lapack_threads(output.model, options.trend, layout.cells.count) if is_plain else None


def _kept_neighbors(
    output: ModelOutput, folds: FoldRows, options: Options, neighbors: Neighbors, cache: NeighborCache
) -> Joint:
    problem = LocalProblem.of(output.data, options.trend, output.inputs)
    searched_folds = folds if options.reads_folds else None
    search = cache.search(output, problem, neighbors, searched_folds, options.batch_size)
    if options.batch_size is None:
        return FromNeighbors(problem, folds, search, noise_of(output))
    return Minibatch(problem, folds, search, options.batch_size, cache.generator, options.adds_likelihood)


def _checked_neighbors(
    output: ModelOutput, folds: FoldRows, trend: TrendLike, neighbors: Neighbors
) -> tuple[Joint, Route]:
    problem = LocalProblem.of(output.data, trend, output.inputs)
    local = FromNeighbors(problem, folds, fresh_search(output, problem, neighbors), noise_of(output))
    note, problems = self_check.report(local.error_ratio(), neighbors)
    return local, Route(describe(neighbors), (note,), problems)
