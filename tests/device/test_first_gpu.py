"""What a first GPU would otherwise be the first to show, and a rehearsal of its check."""

import io
import pickle
import subprocess
import sys
import threading

import pytest
import torch

from benchmarks import gpu_cases, gpu_check
from benchmarks.measure import seconds
from gpytorch_mfcv import compare, cross_validate, fit
from gpytorch_mfcv._support import process
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.exact.algebra import triangular

from ..helpers import close, data, make_gp
from ..svgp import make_case


@pytest.mark.parametrize("group", gpu_cases.GROUPS)
def test_each_group_of_the_check_runs(group, simulation, capsys, monkeypatch):
    monkeypatch.setattr(gpu_cases, "SECONDS", 600)
    monkeypatch.setattr(gpu_cases, "race", lambda work, **_: [seconds(work)])  # once is enough
    assert gpu_cases.run(group, simulation.DEVICE, lambda n: 60 + n // 1000) == 0
    lines = capsys.readouterr().out.splitlines()[2:]
    assert len(lines) >= 4
    assert all(" ms |" in line for line in lines), lines


def test_a_group_goes_on_after_a_failure(simulation, capsys, monkeypatch):
    def too_large():
        raise torch.cuda.OutOfMemoryError

    works = {"broken": lambda: 1 / 0, "large": too_large, "sound": lambda: int}
    cases = [gpu_cases.Case(title, make, {}) for title, make in works.items()]
    monkeypatch.setitem(gpu_cases.GROUPS, "fit", lambda *_: cases)
    assert gpu_cases.run("fit", simulation.DEVICE, budget=0) == 1
    lines = capsys.readouterr().out.splitlines()[2:]
    assert all(words in line for words, line in zip(("ZeroDivision", "more than is free", " ms"), lines, strict=True))


def test_the_check_goes_on_after_a_crash_or_a_hang_and_ends_within_eight_minutes(simulation, tmp_path, capsys):
    codes = {
        "crash": "print('so far'); 1 / 0",
        "hang": "print('begun'); import time; time.sleep(99)",
        "sound": "print(7)",
    }
    sections = [gpu_check.Section(name, ("-c", code), 2 if name == "hang" else 60) for name, code in codes.items()]
    assert gpu_check.check("A card", sections, tmp_path / "report") == ["crash", "hang"]
    report = (tmp_path / "report").read_text()
    assert report == capsys.readouterr().out
    assert all(words in report for words in ("so far", "ZeroDivisionError", "begun", "Stopped after 2 s", "\n7\n"))
    assert sum(section.seconds for section in gpu_check.SECTIONS) < 480


def test_the_check_needs_nothing_optional(simulation):
    optional = ["matplotlib", "pandas", "hypothesis", "botorch", "numba", "statsmodels", "polars", "pyarrow", "xdist"]
    arguments = ["tests/device", "-k", "test_refits or test_every_plot", "-p", "no:cacheprovider"]
    code = f"""
import os, sys
os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
class Absent:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in {optional} and "importlib.util" not in sys._getframe(2).f_globals["__name__"]:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
import pytest
sys.exit(pytest.main({arguments}))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=gpu_check.ROOT, capture_output=True, text=True)
    assert "1 passed, 1 skipped" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("n", [2048, 5000, 16_384, 70_000])
def test_a_large_matrix_has_enough_panels_to_spare_most_of_its_zeros(n):
    widths = [stop - start for start, stop in triangular.panels(n, torch.device("cuda"))]
    assert len(widths) >= 4
    assert 512 <= widths[0] <= 2048


def test_a_very_large_factor_clears_its_own_triangle(target, monkeypatch):
    factorise = torch.linalg.cholesky_ex
    sizes = []
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x, **out: sizes.append(x.shape[-1]) or factorise(x, **out))
    monkeypatch.setattr(triangular, "MOST_IN_ONE_CALL", 512)
    root = torch.eye(600) + torch.rand(600, 600).triu() / 600
    upper = (root.T @ root).masked_fill(torch.ones(600, 600, dtype=torch.bool).tril(-1), torch.nan).to(target)
    assert not triangular.cholesky_upper_(upper)
    close(upper, root)
    assert max(sizes) <= 512


@pytest.mark.parametrize("is_exact", [True, False])
def test_the_first_linear_algebra_is_done_by_one_thread_at_a_time(is_exact, target, monkeypatch):
    model, case = (make_gp(), {}) if is_exact else make_case("bernoulli", 30, 5)
    case = {name: value.to(target) if name == "likelihood" else value for name, value in case.items()}
    factorise = torch.linalg.cholesky_ex
    held = []
    monkeypatch.setattr(process, "_has_linear_algebra", threading.Event())

    def watched(x, **options):
        held.append((x.numel(), process.ONE_AT_A_TIME._is_owned()))
        return factorise(x, **options)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched)
    cross_validate(model.to(target), 2, **case)
    assert held[0] == (1, True)
    assert (1, True) not in held[1:]


def test_batched_fits_form_no_q(target, monkeypatch):
    qr = torch.linalg.qr
    modes = set()

    def watched(x, mode="reduced"):
        modes.add(mode if x.shape[:-2].numel() > 1 else None)
        return qr(x, mode)

    monkeypatch.setattr(torch.linalg, "qr", watched)
    fit(make_gp(30).to(target), trend="linear", progress=False)
    assert modes - {None} == {"r"}


@pytest.mark.filterwarnings("ignore:The fit ended flat")
@pytest.mark.parametrize("estimator", [GPRegressor, GPClassifier])
def test_an_estimator_stays_on_the_host_when_the_default_device_is_another(estimator, target):
    x, y = (values.numpy() for values in data(90))
    y = y > 0 if estimator is GPClassifier else y

    def answers():
        model = estimator(starts=1, device="cpu", calibration="loo").fit(x, y)
        result = model.cross_validate(3, refit=True)
        assert result.mean.device.type == "cpu"
        return torch.as_tensor(model.predict(x), device="cpu"), result.summary().log_score

    with torch.device(target):
        found = answers()
    for own, expected in zip(found, answers(), strict=True):
        close(own, expected, 1e-6)


def test_summaries_and_rankings_are_stored_on_the_host(target):
    first, second = (cross_validate(make_gp(xy=xy).to(target), 3) for xy in [data(30)] * 2)
    for made in (first.summary(), first.compare(second), compare({"a": first, "b": second})):
        opened = pickle.loads(pickle.dumps(made))
        assert repr(opened) == repr(made)
        tensors = [
            x for x in [*vars(opened).values(), *(getattr(opened, "chi_square", None) or ())] if torch.is_tensor(x)
        ]
        assert all(x.device.type == "cpu" for x in tensors)


def test_a_result_a_fit_and_an_estimator_open_on_the_host(target):
    x, y = data(90)
    fitted = fit(make_gp(xy=(x, y)).to(target), starts=1).calibrate("loo")
    estimator = GPRegressor(starts=1, device=target).fit(x, y)
    made = (fitted.cross_validate(3), fitted, estimator)
    file = io.BytesIO()
    torch.save(made, file)
    result, opened_fit, opened = torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=False)
    assert {result.mean.device.type, opened_fit.predict(x).mean.device.type} == {"cpu"}
    close(result.summary().rmse, made[0].summary().rmse)
    close(opened_fit.cross_validate(3).mean, made[0].mean, 1e-7)
    close(opened.predict(x), estimator.predict(x), 1e-7)
