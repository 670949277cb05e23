"""What a GPU needs of a training step, checked without one."""

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods
from sklearn.model_selection import TimeSeriesSplit
from torch.overrides import TorchFunctionMode

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate
from gpytorch_mfcv._support import memory

from ..helpers import CRITERIA, close, gradient, loss, make_gp, make_multitask
from .test_device import SYNCS, Count

LABELS = np.repeat(np.arange(24), np.arange(1, 25))  # 24 sizes of fold, 300 rows


def lopsided():
    model = make_gp(300, kernel=kernels.LinearKernel())
    model.train_inputs[0][0, 0], model.train_inputs[0][5, 1] = 1e4, 1e4
    return model


MODELS = {
    "dense": lambda: make_gp(300, likelihood=likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(300))),
    "low rank": lopsided,
    "kronecker": lambda: make_multitask(300, 2),
}


class Copies(TorchFunctionMode):
    """Reads that never reach the dispatcher on a CPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("tolist", "numpy")
        if func.__name__ in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.count += any(getattr(part, "dtype", None) == torch.bool for part in parts)
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "criterion", "folds"),
    [
        *((kind, name, LABELS) for kind in MODELS for name in CRITERIA),
        ("dense", "pseudo", TimeSeriesSplit(20)),
        ("dense", "log", TimeSeriesSplit(20, max_train_size=9)),
    ],
)
def test_a_step_reads_at_most_three_times_and_has_no_float_cumsum(kind, criterion, folds, by_torch):
    by_torch()
    model = MODELS[kind]()
    mll = MultiFoldCVLoss(model.likelihood, model, folds, criterion, "constant")
    for _ in range(2):  # the first call also builds the folds
        output = model(*model.train_inputs)
        with Count() as count, Copies() as copies:
            mll(output, model.train_targets).backward()
    ours = SYNCS - {"equal"} | {"_linalg_check_errors"}  # GPyTorch's kernels compare their inputs
    assert copies.count + sum(count.operations[name] for name in ours) <= 3
    assert not count.operations["cumsum"]


@pytest.mark.parametrize("options", [{}, {"probes": 3}, {"neighbors": 5}, {"folds": TimeSeriesSplit(9)}])
def test_deterministic_algorithms(options):
    model, found = make_gp(600), []
    for flag in (True, False):
        torch.manual_seed(0)
        torch.use_deterministic_algorithms(flag)  # which also fills empty tensors with NaN
        try:
            found.append(gradient(loss(model, trend="linear", **options), model.parameters()))
        finally:
            torch.use_deterministic_algorithms(False)
    close(*found)


def test_a_gpu_is_judged_by_what_is_free_to_us(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (3, 80))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 20)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 15)
    assert memory.device_memory(torch.device("cuda")) == 8


def test_tiles_let_in_what_a_whole_kernel_would_not(monkeypatch):
    class Own(kernels.MaternKernel):
        pass

    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "device_memory", lambda device: 2 * 8 * 400**2)
    assert loss(make_gp(400)).isfinite()
    with pytest.raises(MemoryError, match="stock kernels are evaluated in tiles, and would fit"):
        cross_validate(make_gp(400, kernel=Own()))


def test_the_memory_rule_counts_the_wide_panels_of_a_gpu():
    assert memory.tiled_matrices(2048, torch.device("cuda")) >= 2.5
    assert 1.8 <= memory.tiled_matrices(16_384, torch.device("cuda")) < 2
    assert memory.tiled_matrices(8192, torch.device("cpu")) == 1.3


def test_chunks_shrink_to_the_free_memory(monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda device: 2**27)
    length = memory.chunk_length(torch.ones(1), 1000, tiles=64, copies=16)
    assert 2**26 < 16 * 8 * 1000 * length <= 2**27
