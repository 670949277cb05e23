"""python -m benchmarks.gpu_cases GROUP: the timings of ``gpu_check``, each beside GPyTorch's and with its memory."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import Folds, cross_validate, fit

from .measure import Work, header, race, row
from .models import GP, cholesky_only, cv_step, default_step, exact_step, matern, maximise
from .speed.unequal import buffered_blocks, sites

SECONDS = 30  # of a group, after which no further case is begun. Importing takes some more.
EXACT, DEFAULT = "its exact step", "its default step"


class Case(NamedTuple):
    """Each piece of work is built only when its turn comes, so that none holds another's memory."""

    title: str
    ours: Callable[[], Work]
    theirs: dict[str, Callable[[], Work]]


def step_case(title: str, build: Callable[[], GP], folds: Callable[[GP], object], **options: object) -> Case:
    def ours() -> Work:
        model = build()
        step = cv_step(model, folds(model), **options)
        step()
        if not all(parameter.grad.isfinite().all() for parameter in model.parameters()):
            raise FloatingPointError("a gradient is not finite")
        return step

    theirs = {EXACT: lambda: exact_step(build()), DEFAULT: lambda: default_step(build())}
    return Case(title, ours, {DEFAULT: theirs[DEFAULT]} if "neighbors" in options else theirs)


def dense(dtype: torch.dtype, device: torch.device, rows: Callable[[int], int]) -> Iterator[Case]:
    def build(n: int) -> GP:
        model = matern(device, n, ard=True).to(dtype)
        model.likelihood.noise = 0.1  # which float32 needs on so many rows
        return model

    for n in map(rows, (256, 2048, 8192, 16_384)):
        yield step_case(f"a step, {n:,} rows in 16 folds", partial(build, n), lambda _: 16)


def unequal(device: torch.device, rows: Callable[[int], int]) -> Iterator[Case]:
    n = rows(4096)
    designs = {
        "50 equal folds": lambda _: 50,
        "50 unequal sites": lambda _: sites(n, 50),
        "buffered blocks": buffered_blocks,
    }
    for name, folds in designs.items():
        yield step_case(f"a step, {n:,} rows in {name}", partial(matern, device, n), folds)


def neighbours(device: torch.device, rows: Callable[[int], int]) -> Iterator[Case]:
    def assess(n: int) -> Work:
        model = matern(device, n, d=2)
        blocks = Folds.blocks(model.train_inputs[0], 0.1)
        return lambda: cross_validate(model, blocks, neighbors=30, progress=False).summary()

    few, many = rows(8192), rows(100_000)
    yield step_case(f"a step, {few:,} rows", partial(matern, device, few, d=2), lambda _: 10, neighbors=30)
    large = step_case(f"a step, {many:,} rows", partial(matern, device, many, d=2), lambda _: 10, neighbors=30)
    yield large._replace(theirs={})
    yield Case(f"`cross_validate` and its summary, {many:,} rows", partial(assess, many), {})


def fits(device: torch.device, rows: Callable[[int], int]) -> Iterator[Case]:
    def ours(n: int, **options: int) -> Work:
        return lambda: fit(matern(device, n, ard=True), progress=False, **options)

    def theirs(n: int) -> Work:
        def work() -> None:
            model = matern(device, n, ard=True)
            with cholesky_only():
                maximise(model, ExactMarginalLogLikelihood(model.likelihood, model))

        return work

    for n in map(rows, (100, 2000)):
        yield Case(f"`fit`, {n:,} rows", partial(ours, n), {"40 steps of L-BFGS": partial(theirs, n)})
    yield Case(f"`fit`, {rows(20_000):,} rows and 30 neighbours", partial(ours, rows(20_000), neighbors=30), {})


GROUPS = {
    "float32": partial(dense, torch.float32),
    "float64": partial(dense, torch.float64),
    "unequal": unequal,
    "neighbours": neighbours,
    "fit": fits,
}


def measured(make: Callable[[], Work], device: torch.device, budget: float) -> tuple[str, str]:
    """Give the time of some work, after a first run, and the most memory that it held."""
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    (taken,) = race(make(), budget=budget, least=1)
    peak = torch.cuda.max_memory_allocated(device) / 2**20 if device.type == "cuda" else math.nan
    return f"{1000 * taken:,.1f} ms", f"{peak:,.0f} MiB"


def run(group: str, device: torch.device, rows: Callable[[int], int] = int, budget: float = 0.3) -> int:
    """Print a table, and count our failures. A card that is too small or too slow for a case is none.

    Args:
        rows: From the size of a case to that at which it is run.
        budget: The seconds for which a quick case is repeated.
    """
    failures = 0
    deadline = time.monotonic() + SECONDS
    header("Work", "By", "Time", "Peak memory")
    for case in GROUPS[group](device, rows):
        works = {"us": case.ours} | {f"GPyTorch, {name}": make for name, make in case.theirs.items()}
        for who, make in works.items():
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    cells = measured(make, device, budget) if time.monotonic() < deadline else ("no time left", "")
            except (MemoryError, torch.cuda.OutOfMemoryError):
                cells = ("", "more than is free")
            except Exception as error:
                failures += who == "us"
                cells = (f"**failed**: {type(error).__name__}: {' '.join(str(error).split())[:300]}", "")
            row(case.title, who, *cells)
    return failures


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    sys.exit(run(sys.argv[1], torch.device("cuda")))
