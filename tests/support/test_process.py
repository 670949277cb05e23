"""The process around the package: its global state, its threads, its memory and its other cores."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import torch
from gpytorch import settings
from threadpoolctl import threadpool_info, threadpool_limits

from gpytorch_mfcv import Folds, cross_validate, fit, predict
from gpytorch_mfcv._support import memory
from gpytorch_mfcv._support.process import muted

from ..helpers import GP, close, loss, make_gp
from ..svgp import make_case


def global_state():
    flags = (settings.prior_mode, settings.lazily_evaluate_kernels, settings.fast_computations.solves)
    return [
        *(flag.on() for flag in flags),
        settings.observation_nan_policy.value(),
        torch.distributions.Distribution._validate_args,
        torch.get_float32_matmul_precision(),
        torch.get_rng_state().tolist(),
        [pool["num_threads"] for pool in threadpool_info()],
        list(warnings.filters),
    ]


class Wrapped(GP):
    def __call__(self, *inputs):
        assert settings.prior_mode.off()
        return super().__call__(*inputs)


@pytest.mark.slow
def test_calls_from_threads_give_the_same_answers_and_leave_the_process_as_it_was():
    model = make_gp(30)
    wrapped = Wrapped(*model.train_inputs, model.train_targets, model.likelihood, model.mean_module, model.covar_module)
    classifier, case = make_case("bernoulli", 40, 5)
    calls = [
        lambda: cross_validate(wrapped, 3),
        lambda: cross_validate(model, 2, refit=True),
        lambda: cross_validate(model, 3, neighbors=5),
        lambda: cross_validate(classifier, 3, **case),
    ]
    expected = [call().mean for call in calls]
    interval = sys.getswitchinterval()
    torch.set_float32_matmul_precision("high")
    sys.setswitchinterval(1e-5)
    try:
        before = global_state()
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda call: call().mean, 4 * calls))
        assert global_state() == before
    finally:
        sys.setswitchinterval(interval)
        torch.set_float32_matmul_precision("highest")
    close(torch.stack([x[:30] for x in found]), torch.stack([x[:30] for x in 4 * expected]), 1e-6)


def test_muting_one_thread_leaves_the_others_their_warnings():
    def both():
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["theirs"])
        other.start()
        other.join()

    with pytest.warns(UserWarning, match="theirs") as seen, muted() as held:
        both()
    assert (held, len(seen)) == ([(UserWarning, "ours")], 1)


@pytest.mark.slow
def test_the_import_is_light():
    heavy = ("sklearn", "numba", "matplotlib", "pandas", "joblib", "scipy.stats", "scipy.optimize")
    code = f"import sys, gpytorch_mfcv; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("line", "mount", "file"),
    [("0::/jobs/7/step", "", "memory.max"), ("4:cpu,memory:/jobs/7/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_group_above_the_process_is_found(line, mount, file, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:pids:/other\n{line}\n")
    for group, limit in (("jobs/7/step", "max"), ("jobs/7", "1000"), ("jobs", "5000"), ("other", "1")):
        folder = tmp_path / "sys/fs/cgroup" / mount / group
        folder.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(limit + "\n")
    assert sorted(memory._group_limits(tmp_path)) == [1000, 5000]


def test_the_limit_is_found_without_control_groups(tmp_path):
    assert memory._group_limits(tmp_path) == []
    assert 2**28 < memory._host_memory() < 2**50


def test_what_cannot_fit_is_refused_first(monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 2**26)
    model = make_gp(5000)
    classifier, case = make_case("gaussian", 90_000, 100)
    for call in (
        lambda: cross_validate(model, 5, neighbors=4000),
        lambda: predict(model, torch.rand(2, 2), None, neighbors=4000),
        lambda: fit(model, neighbors=4000),
        lambda: cross_validate(classifier, 2, **case),
        lambda: Folds.forecasts(np.arange(1000.0), 1, k=10**5, step=1e-3),
        lambda: Folds.kfold(np.int32(2**17), 2, repeats=np.int32(2**15)),
    ):
        with pytest.raises(MemoryError, match="needs about"):
            call()


def by_own_function(model):
    warnings.warn("my own fit", stacklevel=1)
    return fit(model, starts=1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_refits_do_not_depend_on_the_number_of_jobs(backend):
    model = make_gp(40)
    classifier, case = make_case("bernoulli", 60, 5)

    def means(n_jobs):
        with pytest.warns(UserWarning, match="my own fit"):
            own = cross_validate(model, 2, refit=by_own_function, n_jobs=n_jobs)
        results = [
            own,
            cross_validate(model, 3, refit=True, n_jobs=n_jobs),
            cross_validate(model, 2, refit=True, neighbors=6, n_jobs=n_jobs),
            cross_validate(classifier, 2, refit=True, n_jobs=n_jobs, **case),
        ]
        return torch.cat([result.mean for result in results])

    expected = means(None)
    with joblib.parallel_config(backend):
        close(means(2), expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"), [({"n_jobs": 2}, "needs refit="), ({"n_jobs": 0, "refit": True}, "got 0")]
)
def test_jobs_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(make_gp(), 2, **options)


def test_the_limits_of_blas_are_the_users_again_after_our_calls_in_any_thread():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def limited(count):
        with threadpool_limits(count, "blas"):
            return set(counts())

    before = counts()
    model = make_gp(100)
    loss(model).backward()
    with ThreadPoolExecutor(2) as threads:
        assert [threads.submit(limited, count).result() for count in (1, 2)] == [{1}, {2}]
        list(threads.map(lambda _: loss(make_gp(100)).backward(), range(20)))
    assert counts() == before
