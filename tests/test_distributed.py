"""Two processes on loopback, against one process with all rows."""

import datetime
import os

import pytest
import torch
import torch.distributed as dist
from gpytorch import kernels, likelihoods, means, priors

from gpytorch_mfcv import MultiFoldCVLoss
from gpytorch_mfcv.distributed import DistributedCVLoss, _device_for

from .helpers import CRITERIA, GP, close, data, gradient, unsettle

ROWS = [slice(0, 13), slice(13, 40)]
LABELS = torch.tensor([0] * 9 + [1, 2, 3, 3] + [4] * 20 + [5] * 7)
# A linear kernel lies in the span of a quadratic trend, which would leave gradients of exactly 0 to compare.
MODELS = [("inducing", None), ("inducing", "quadratic"), ("lopsided", None), ("lopsided", "constant")]
CASES = [(kind, criterion, trend) for kind, trend in MODELS for criterion in [*CRITERIA, "mapping"]]


def build(kind, rows=slice(None)):
    torch.manual_seed(1)
    x, y = data(40)
    likelihood = likelihoods.GaussianLikelihood(noise_prior=priors.GammaPrior(1.1, 0.5))
    kernel = kernels.ScaleKernel(kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0)))
    if kind == "inducing":
        kernel = kernels.InducingPointKernel(kernel, torch.rand(5, 2), likelihood)
    elif kind == "lopsided":  # one fold of one process knows nearly all about a feature
        x[:9, 0] *= 30
        kernel = kernels.LinearKernel()
    return unsettle(GP(x[rows], y[rows], likelihood, means.ConstantMean(), kernel))


def step(objective, model, folds, criterion="blend", trend=None):
    criterion = {"marginal": 0.7, "log": 0.2, "mse": 2} if criterion == "mapping" else criterion
    value = objective(model.likelihood, model, folds, criterion, trend)(model(*model.train_inputs), model.train_targets)
    return value.detach(), gradient(value, model.parameters())


def failure(rank, kind="inducing", folds=3, spoil=None):
    model = build(kind, ROWS[rank])
    if spoil and rank == 1:
        spoil(model)
    try:
        step(DistributedCVLoss, model, folds if rank == 1 else 3)
    except (ValueError, TypeError, RuntimeError) as error:
        return str(error)


def worker(rank, folder):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    dist.init_process_group("gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), 2, rank)
    failures = {
        "at least 2": failure(rank, folds=1),
        "holds index 99": failure(rank, folds=[[99]]),
        "target is NaN": failure(rank, spoil=lambda model: model.train_targets.fill_(torch.nan)),
        "parameters": failure(rank, spoil=unsettle),
        "low-rank kernel": failure(rank, kind="dense"),
    }
    results = {
        case: step(DistributedCVLoss, build(case[0], ROWS[rank]), LABELS[ROWS[rank]], *case[1:]) for case in CASES
    }
    torch.save((failures, results), f"{folder}/{rank}.pt")
    dist.barrier()
    os._exit(0)  # In torch 2.4, destroying the group may wait for ever.


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (str(folder),), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_rank_has_the_loss_and_gradient_of_one_process(ranks, case):
    value, slope = step(MultiFoldCVLoss, build(case[0]), LABELS, *case[1:])
    for _, results in ranks:
        close(results[case][0], value)
        close(results[case][1], slope)


@pytest.mark.slow
def test_bad_input_on_one_rank_fails_on_all(ranks):
    for failures, _ in ranks:
        assert all(cause in str(message) for cause, message in failures.items()), failures
    assert "rank 1 failed" in ranks[0][0]["target is NaN"]


@pytest.mark.slow
def test_a_process_group_is_needed():
    model = build("inducing")
    with pytest.raises(RuntimeError, match="init_process_group"):
        DistributedCVLoss(model.likelihood, model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backends", "kind"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo", "cpu")]
)
def test_counts_are_sent_from_a_device_that_the_backend_serves(backends, kind, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: backends)
    assert _device_for(None, torch.nn.Linear(1, 1)).type == kind
    assert _device_for(None, torch.nn.Linear(1, 1, device="meta")).type == "meta"
