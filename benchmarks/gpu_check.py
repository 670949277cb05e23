"""python -m benchmarks.gpu_check: the device tests and some timings on a real GPU, as a report to send us.

It runs in the present environment, and needs only pytest beyond the package's own requirements. Each section has a
process and a time limit of its own, since a failed GPU stays unusable for the rest of a process.
"""

import os
import platform
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import gpytorch
import torch

from .gpu_cases import GROUPS

ROOT = Path(__file__).parents[1]
REPORT = ROOT / "gpu-check.md"


class Section(NamedTuple):
    """The arguments are Python's."""

    title: str
    arguments: tuple[str, ...]
    seconds: float


# Together they take at most 470 s.
SECTIONS = [
    *(Section(name, ("-m", "benchmarks.gpu_cases", name), 50) for name in GROUPS),
    Section("tests", ("-m", "pytest", "--tb=line", "-p", "no:cacheprovider", "tests/device"), 220),
]


def passes(section: Section, write: Callable[[str], object]) -> bool:
    """Run a section, and write each line as it comes."""
    write(f"\n## {section.title}\n\n")
    environment = os.environ | {"DEVICE": "cuda", "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8", "errors": "replace"}
    with subprocess.Popen([sys.executable, *section.arguments], cwd=ROOT, env=environment, **pipes) as process:
        is_late = threading.Event()
        timer = threading.Timer(section.seconds, lambda: (is_late.set(), process.kill()))
        timer.start()
        try:
            for line in process.stdout:
                write(line)
            process.wait()
        finally:
            timer.cancel()
    if process.returncode:
        write(f"\n**Stopped after {section.seconds:g} s.**\n" if is_late.is_set() else "\n**Failed.**\n")
    return not process.returncode


def check(heading: str, sections: Iterable[Section], report: Path) -> list[str]:
    """Run every section, whatever became of those before, and name those that did not pass."""
    with report.open("w", encoding="utf-8") as file:

        def write(text: str) -> None:
            for stream in (sys.stdout, file):
                stream.write(text)
                stream.flush()

        write(f"# {heading}\n")
        return [section.title for section in sections if not passes(section, write)]


def main() -> None:
    if not torch.cuda.is_available():
        raise SystemExit(f"There is no GPU to check: torch {torch.__version__} finds no CUDA device.")
    sys.stdout.reconfigure(errors="replace")
    versions = f"Python {platform.python_version()}, torch {torch.__version__}, GPyTorch {gpytorch.__version__}"
    failed = check(f"{torch.cuda.get_device_name()}; {versions}", SECTIONS, REPORT)
    print(f"\nPlease send us {REPORT.name}, whether or not everything passed.")
    if failed:
        raise SystemExit(f"These did not pass: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
