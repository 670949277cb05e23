"""Timing side by side, peak memory, and tables."""

import gc
import multiprocessing
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

Work = Callable[[], Any]


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(*works: Work, budget: float = 6.0, least: int = 5) -> list[float]:
    """Median seconds of each. They take turns, so that a change in the machine's speed hits all alike."""
    for work in works:
        work()
    rounds: list[list[float]] = []
    start = time.perf_counter()
    while len(rounds) < least or time.perf_counter() - start < budget:
        rounds.append([seconds(work) for work in works])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def race_loops(*works: Work, steps: int, rounds: int = 7) -> list[float]:
    """Median seconds of a step in a loop of each. A pause between loops lets the last one's threads fall asleep."""

    def loop(work: Work) -> float:
        time.sleep(0.2)
        work()
        return seconds(lambda: [work() for _ in range(steps)]) / steps

    found = [list(map(loop, works)) for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*found, strict=True)]


def _resident(field: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def _peak(make: Callable[..., Work], device: torch.device, arguments: tuple[Any, ...]) -> float:
    torch.set_default_dtype(torch.float64)
    work = make(device, *arguments)
    gc.collect()
    if device.type == "cuda":
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        work()
        return torch.cuda.max_memory_allocated() - before
    if not Path("/proc/self/status").exists():
        return float("nan")
    before = _resident("VmRSS")
    work()
    return _resident("VmHWM") - before


def peak_mebibytes(make: Callable[..., Work], device: torch.device, *arguments: Any) -> float:
    """What ``make(device, *arguments)()`` adds to the memory of a fresh process. On a CPU, this needs Linux."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (make, device, arguments)) / 2**20


def row(*cells: Any) -> None:
    print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |", flush=True)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def ratio_header() -> None:
    header("Work", "Against", "Ours", "Theirs", "Ratio", "Target")


def ratio_row(work: str, against: str, ours: float, theirs: float, most: float | None = None, unit: str = "s") -> None:
    if unit == "s":
        ours, theirs, unit = 1000 * ours, 1000 * theirs, "ms"
    figures = [(f"{x:,.0f} {unit}" if x >= 100 else f"{x:.3g} {unit}").strip() for x in (ours, theirs)]
    target = "" if most is None else f"{most:.3g}, {verdict(ours <= most * theirs)}"
    row(work, against, *figures, ours / theirs, target)
