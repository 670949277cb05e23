"""python -m benchmarks.gpu_check: the device tests and the dense benchmarks on a real GPU, as a report to send us."""

import os
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
REPORT = ROOT / "gpu-check.md"


def section(title: str, *arguments: str) -> tuple[str, bool]:
    print(f"{title} ...", flush=True)
    environment = os.environ | {"DEVICE": "cuda"}
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)
    errors = f"\n```\n{done.stderr[-3000:]}\n```\n" if done.returncode else ""
    return f"# {title}\n\n{done.stdout}{errors}", done.returncode == 0


def main() -> None:
    if not torch.cuda.is_available():
        raise SystemExit(f"There is no GPU to check: torch {torch.__version__} finds no CUDA device.")
    sections = [
        section("Tests", "-m", "pytest", "--tb=line", "tests/device"),
        section("Benchmarks", "-m", "benchmarks", "dense", "unequal", "--device", "cuda"),
    ]
    REPORT.write_text("\n".join(text for text, _ in sections), encoding="utf-8")
    print(f"\n{REPORT.read_text(encoding='utf-8')}\nPlease send us {REPORT.name}, whether or not everything passed.")
    if not all(passed for _, passed in sections):
        raise SystemExit("Some checks failed.")


if __name__ == "__main__":
    main()
