"""Leave-one-out with a fresh fit in each fold, on 40 rows of Hartmann's function, against BoTorch's own."""

import statistics
import warnings
from argparse import Namespace
from functools import partial

import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from joblib.externals.loky import get_reusable_executor

from gpytorch_mfcv import cross_validate

from ..measure import header, race, ratio_header, ratio_row, row, seconds
from ..models import matern

SEEDS = 5


def hartmann(n: int, d: int, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Inputs after the sixth are idle."""
    x = torch.rand(n, d, device=device)
    return x, Hartmann(negate=True).to(device)(x[:, :6]).unsqueeze(-1)


def compare(d: int, seed: int, device: torch.device) -> list[float]:
    """Our time and theirs, and our RMSE over theirs."""
    torch.manual_seed(seed)
    (x, y), errors = hartmann(40, d, device), []

    def ours() -> None:
        errors.append(cross_validate(SingleTaskGP(x, y), "loo", refit=True, progress=False).residuals)

    def theirs() -> None:
        result = batch_cross_validation(SingleTaskGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(x, y))
        errors.append(result.observed_Y - result.posterior.mean)

    return [seconds(ours), seconds(theirs), (errors[0].norm() / errors[1].norm()).item()]


def with_two_jobs(device: torch.device) -> None:
    """Folds too large to be fitted as one batch. The workers are started beforehand."""
    model = matern(device, 900, ard=True)
    works = [partial(cross_validate, model, 6, refit=True, n_jobs=jobs, progress=False) for jobs in (2, 1)]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    times = race(*works, budget=0, least=2)
    torch.set_num_threads(threads)
    get_reusable_executor().shutdown()  # or this process would wait for the idle workers
    print()
    ratio_header()
    ratio_row("6 refits of 750 rows, `n_jobs=2`", "one job on one thread", *times, 0.65)


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", module="botorch")
    print(f"Medians over {SEEDS} seeds.\n")
    header("Inputs", "Ours", "`batch_cross_validation`", "Speed-up", "Target", "RMSE over theirs", "Target")
    for d, least in ((6, 3), (20, 3)):
        runs = [compare(d, seed, options.device) for seed in range(SEEDS)]
        ours, theirs, rmse = map(statistics.median, zip(*runs, strict=True))
        speed = statistics.median(b / a for a, b, _ in runs)
        met = ["met" if good else "**missed**" for good in (speed >= least, abs(rmse - 1) <= 0.1)]
        row(d, f"{ours:.2f} s", f"{theirs:.1f} s", speed, f"{least}, {met[0]}", f"{rmse:.3f}", f"within 10%, {met[1]}")
    with_two_jobs(options.device)
