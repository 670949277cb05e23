"""What the likelihood adds to a training step: the default criterion against "pseudo", on each route."""

from argparse import Namespace

import torch
from gpytorch import kernels, likelihoods, means
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import Folds

from ..measure import race, ratio_header, ratio_row
from ..models import GP, cv_step, data, matern

MOST = 1.2


def multitask(device: torch.device) -> GP:
    x, y = data(512)
    kernel, mean = kernels.MultitaskKernel(kernels.MaternKernel(), 4), means.MultitaskMean(means.ConstantMean(), 4)
    targets = y[:, None] + 0.1 * torch.randn(512, 4)
    return GP(x, targets, likelihoods.MultitaskGaussianLikelihood(4), mean, kernel).to(device)


def run(options: Namespace) -> None:
    device = options.device
    dense, other, many = matern(device, 2048), matern(device, 2048), matern(device, 20_000, d=2)
    other.covar_module.base_kernel = kernels.RQKernel().to(device)
    cases = {
        "64 rows": (matern(device, 64), 8, {}),
        "512 rows": (matern(device, 512), 16, {}),
        "2,048 rows": (dense, 16, {}),
        "the same, with a linear trend": (dense, 16, {"trend": "linear"}),
        "the same, `probes=32`": (dense, 16, {"probes": 32}),
        "the same, a kernel that needs a graph": (other, 16, {}),
        "the same, buffered blocks": (dense, Folds(16, 2048).buffered(dense.train_inputs[0], 0.03), {}),
        "the same, expanding windows": (dense, TimeSeriesSplit(16), {}),
        "the same, sliding windows of 128 rows": (dense, TimeSeriesSplit(16, max_train_size=128), {}),
        "64 models of 128 rows": (matern(device, 128, 64), 8, {}),
        "512 rows of 4 tasks": (multitask(device), 16, {}),
        "50,000 rows, 64 inducing points": (matern(device, 50_000, inducing=64), 10, {}),
        "20,000 rows, 30 neighbours": (many, 10, {"neighbors": 30}),
        "the same, minibatches of 512": (many, 10, {"neighbors": 30, "batch_size": 512}),
    }
    ratio_header()
    for name, (model, folds, arguments) in cases.items():
        steps = (cv_step(model, folds, criterion=criterion, **arguments) for criterion in ("blend", "pseudo"))
        ratio_row(name, '`"pseudo"`', *race(*steps, budget=3), MOST)
