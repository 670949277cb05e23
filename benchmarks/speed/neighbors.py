"""The route by 30 nearest neighbours, on two inputs."""

from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from unittest import mock

import numpy as np
import torch

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate
from gpytorch_mfcv.approximate.neighbors import compiled, self_check

from ..measure import Work, peak_mebibytes, race, ratio_header, ratio_row, seconds
from ..models import GP, cv_step, matern

M, N = 30, 100_000


def field(device: torch.device, n: int) -> GP:
    model = matern(device, n, d=2)
    model.covar_module.base_kernel.lengthscale = 0.05
    return model


def validation(model: GP, folds: object) -> Work:
    """With the summary, which needs the folds' densities."""
    return lambda: cross_validate(model, folds, neighbors=M, progress=False).summary()


def value(mll: MultiFoldCVLoss) -> float:
    with torch.no_grad():
        return mll(mll.model(*mll.model.train_inputs), mll.model.train_targets).item()


def make(device: torch.device, n: int, kind: str) -> Work:
    model = field(device, n)
    return cv_step(model, 10, criterion="pseudo", neighbors=M) if kind == "step" else validation(model, 10)


def without_numba(work: Work) -> Work:
    return mock.patch.object(compiled, "FEWEST_QUERIES", float("inf"))(work)


def against_torch(model: GP) -> None:
    if find_spec("numba"):
        work = cv_step(model, 10, criterion="pseudo", neighbors=M)
        ratio_row("step, with Numba", "torch alone", *race(work, without_numba(work), least=3))


def minibatches_and_ties(device: torch.device) -> None:
    steps = [cv_step(field(device, n), 10, criterion="log", neighbors=M, batch_size=1024) for n in (10 * N, N)]
    ratio_row("step with `batch_size=1024`, n = 1,000,000", "n = 100,000", *race(*steps), 3)
    tied = field(device, 80_000)
    tied.train_inputs[0].mul_(5).floor_().div_(5)
    works = [partial(cross_validate, model, 10, neighbors=M, progress=False) for model in (tied, field(device, 80_000))]
    ratio_row("`cross_validate`, 80,000 rows at 25 places", "distinct inputs", *race(*works, least=3), 2)


def share_of_the_self_check(model: GP) -> None:
    spent = []
    original = self_check.error_ratio

    def timed(*arguments: object, **options: object) -> object:
        found = []
        spent.append(seconds(lambda: found.append(original(*arguments, **options))))
        return found[0]

    with mock.patch.object(self_check, "error_ratio", timed):
        (whole,) = race(partial(cross_validate, model, 10, neighbors=M, progress=False), least=3)
    ratio_row("the self-check", "all of `cross_validate`", float(np.median(spent)), whole, 0.1)


def run(options: Namespace) -> None:
    device, model = options.device, field(options.device, N)
    for loop in (compiled.FORWARD, compiled.BACKWARD):
        loop.ready_for(float("inf"))
    ratio_header()
    against_torch(model)
    minibatches_and_ties(device)
    share_of_the_self_check(model)
    designs = {"10 folds": 10, "5,041 blocks": Folds.blocks(model.train_inputs[0], 1 / 71), "leave-one-out": "loo"}
    forward = partial(value, MultiFoldCVLoss(model.likelihood, model, 10, criterion="pseudo", neighbors=M))
    *steps, alone = race(
        *(cv_step(model, folds, criterion="pseudo", neighbors=M) for folds in designs.values()), forward, least=3
    )
    ratio_row("step, 10 folds, n = 100,000", "its value alone", steps[0], alone, 2.5)
    validations = race(*(validation(model, folds) for folds in designs.values()), least=3)
    for kind, times in (("step", steps), ("`cross_validate` and summary", validations)):
        for name, spent in list(zip(designs, times, strict=True))[1:]:
            ratio_row(f"{kind}, {name}", "10 folds", spent, times[0], 2)
    for kind in ("step", "`cross_validate` and summary"):
        times = race(*(make(device, n, kind) for n in (10 * N, N)), least=1)
        ratio_row(f"{kind}, n = 1,000,000", "n = 100,000", *times, 12)
        ratio_row(
            "its peak memory, with the search", "1.5 GiB", peak_mebibytes(make, device, 10 * N, kind), 1536, 1, "MiB"
        )

    model = field(device, 3000)
    with torch.no_grad():
        root = torch.linalg.cholesky(model.likelihood(model(*model.train_inputs)).covariance_matrix)
    model.set_train_data(targets=root @ torch.randn_like(root[0]))
    print()
    for name, folds in {"10 folds": 10, "100 blocks": Folds.blocks(model.train_inputs[0], 0.1)}.items():
        local, exact = (cross_validate(model, folds, neighbors=m).residuals.square().mean().sqrt() for m in (M, None))
        verdict = "met" if abs(local / exact - 1) <= 0.01 else "**missed**"
        print(
            f"At n = 3000 with {name}, the RMSE is {local / exact:.4f} times the exact one "
            f"(target: within 1%, {verdict})."
        )
