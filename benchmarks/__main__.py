"""python -m benchmarks [suite ...] [--device cuda]: prints Markdown tables."""

import argparse
import multiprocessing
import platform
from pathlib import Path

import gpytorch
import torch
from threadpoolctl import ThreadpoolController

from .suites import SUITES, run_suite


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{names[0].split(': ')[1] if names else platform.processor()}, {torch.get_num_threads()} threads"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; by default, all")
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--plot", type=Path, help="where the validation suite saves the speed-up curve")
    parser.add_argument("--grid", type=Path, help="a further grid for the matching suite, as comma-separated values")
    parser.add_argument("--satellite", type=Path, help="the data of the satellite suite, which is skipped without")
    parser.add_argument("--tables", type=Path, help="a folder of CSV files, for the suites that read real tables")
    parser.add_argument("--reference", type=Path, help="a folder of series and maps, for the suites that read those")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}: choose from {', '.join(SUITES)}")
    print(f"{hardware(options.device)}; torch {torch.__version__}, gpytorch {gpytorch.__version__}")
    libraries = (
        f"{own['internal_api']} {own['version']} ({own.get('architecture')})"
        for own in ThreadpoolController().select(user_api="blas").info()
    )
    print(f"BLAS of NumPy and SciPy: {', '.join(libraries)}", flush=True)
    for name in options.suites or SUITES:
        print(f"\n## {name}\n", flush=True)
        # A process each, or a suite's times would depend on the freed memory that earlier ones left behind.
        process = multiprocessing.get_context("spawn").Process(target=run_suite, args=(name, options))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"the suite {name} failed")


if __name__ == "__main__":
    main()
