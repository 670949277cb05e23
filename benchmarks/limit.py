"""One step near the limit of memory, against what the rule expects of it. It takes some minutes."""

from argparse import Namespace

from .measure import peak_mebibytes, ratio_header, ratio_row
from .models import expected_mebibytes, make_step


def run(options: Namespace) -> None:
    ratio_header()
    for n, k in ((8000, 2), (24_000, 16)):
        rule = expected_mebibytes(options.device, n, k)
        peak = peak_mebibytes(make_step, options.device, n, 0, k)
        ratio_row(f"peak memory of a step, n = {n:,}, {k} folds", "the rule", peak, rule, 1, "MiB")
