"""Each row of "How to add" in docs/development.md, followed to the letter."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import CVResult, Folds, compare, cross_validate, fit
from gpytorch_mfcv._support import problems
from gpytorch_mfcv._support.problems import Finding
from gpytorch_mfcv.exact import choice, dense
from gpytorch_mfcv.fitting import choice as subjects
from gpytorch_mfcv.fitting.subject import Rows, Subject
from gpytorch_mfcv.folds.cells import Cells
from gpytorch_mfcv.folds.folds import rows_of
from gpytorch_mfcv.held_out import joint
from gpytorch_mfcv.held_out.criteria import CRITERIA, Named
from gpytorch_mfcv.held_out.predictive import Point, Predictive
from gpytorch_mfcv.held_out.record import HeldOut, Provenance, Route
from gpytorch_mfcv.held_out.stored import KINDS
from gpytorch_mfcv.models.kernels import kernel_table
from gpytorch_mfcv.results.advice.check import Check
from gpytorch_mfcv.results.advice.checks import CHECKS
from gpytorch_mfcv.results.result import held_out_of
from gpytorch_mfcv.results.scores.figures import FIGURES, Figure

from .helpers import close, data, loss, make_gp, make_multitask, unfitted_gp, words

FOLDS = Folds(4, 40)


def stored(thing):
    return pickle.loads(pickle.dumps(thing))


def result_of(predictive, route=None):
    provenance = Provenance(free_numbers=0)
    return stored(CVResult(HeldOut.of_rows(rows_of(FOLDS), predictive, route or Route(), provenance), FOLDS))


@pytest.fixture
def enter():
    """Appends to one of the package's lists, for one test."""
    lists = []

    def append(records, record):
        lists.append(records)
        records.append(record)

    yield append
    for records in lists:
        records.pop()


def test_a_check(enter):
    def far(output):
        return Finding("far", "The errors are large.", "Measure more.") if output.figure("rmse") > 0.1 else None

    enter(CHECKS, Check("far", far, when="the RMSE is above 0.1", then="measure more", ranked="all"))
    result = cross_validate(make_gp())
    assert "The errors are large. Measure more." in result.summary().advice
    assert result.summary().flags[-1] == compare({"a": result}).flags[-1] == "far"


def test_a_problem(monkeypatch):
    monkeypatch.setitem(problems.WORDS, "slow", Finding("poor_fit", "It took {steps} steps{where}.", "Wait."))
    route = Route(problems=(problems.Problem("slow", {"steps": 9}, "fold {2}"),))
    summary = result_of(Point(*torch.randn(2, 40)), route).summary()
    assert summary.advice.startswith("It took 9 steps in fold {2}. Wait.")


@pytest.mark.parametrize("make", [make_gp, make_multitask])
def test_a_figure(make, enter):
    def cubed(sample):
        return sample.mean(sample.held.residuals**3)

    enter(FIGURES, Figure("cubed", "cubed error", "the mean cubed error", "score", cubed, lambda held: True))
    result = cross_validate(make())
    summary = stored(result.summary())
    close(summary.cubed, (result.residuals**3).mean(0))
    assert "Cubed error is the mean cubed error." in words(summary.details())
    close(result.scores([0] * 14)["cubed"].tolist(), summary.cubed.flatten())
    assert not hasattr(summary, "squared")


def test_a_criterion(monkeypatch):
    soft = Named("minus a smooth absolute error", "error", lambda held: -held.residuals.cosh().log())
    monkeypatch.setitem(CRITERIA, "soft", soft)
    model = unfitted_gp(*data(40))
    fitted = fit(model, 4, "soft", starts=1)
    result = fitted.cross_validate(4, refit=False)
    for value in (result.score("soft"), loss(model, folds=4, criterion="soft"), fitted.value):
        close(value, -result.residuals.cosh().log().mean())
    assert compare({"a": result, "b": cross_validate(model, 4, "linear")}, "soft").criterion == "soft"


class Laplace(Predictive):
    kind = "laplace"
    has_crps = False

    def __init__(self, mean, target):
        self.mean, self.variance, self.target = mean, torch.full_like(mean, 2), target
        self._law = torch.distributions.Laplace(mean, 1.0)

    def log_density(self, y=None):
        return self._law.log_prob(self.observed(y))

    def quantile(self, q):
        return self._law.icdf(torch.tensor(q))

    def quantile_residual(self, y=None):
        return torch.special.ndtri(self._law.cdf(self.observed(y)))

    def fields(self):
        return {"mean": self.mean, "target": self.target}


def test_a_distribution(monkeypatch):
    monkeypatch.setitem(KINDS, "laplace", Laplace)
    y = torch.randn(40)
    result = stored(result_of(Laplace(torch.zeros(40), y)).unstandardize(0, 3))
    close(result.summary().log_score, -y.abs().mean() - np.log(6))
    close(result.interval(0.5)[1], [3 * np.log(2)] * 40)
    assert compare({"a": result}).criterion == "log"


class Zero(Subject):
    """Its model is a tensor of targets, all of which it predicts as 0."""

    def refit_for(self, refit, n_jobs):
        return None

    def rows(self):
        return Rows(Cells(len(self.model)), self.model.device, (), None, self.model)

    def hold_out(self, folds, refit, caller):
        return HeldOut.of_rows(folds, Point(0 * self.model, self.model), Route(), Provenance(caller))


def test_a_kind_of_model(monkeypatch):
    monkeypatch.setattr(subjects, "Exact", Zero)
    y = torch.randn(40)
    close(cross_validate(y, 4).summary().mae, y.abs().mean())


class Independent(joint.Joint):
    approach = "independent"

    def __init__(self, y):
        super().__init__(rows_of(FOLDS), Cells(40), torch.Size(), y.device)
        self.target, self.residuals, self.variance = y, y, torch.ones_like(y)
        self.fold_quadratic = self.layout.sum_by_fold(y.square())
        self.fold_logdet = torch.zeros(4)


def test_a_route(monkeypatch):
    monkeypatch.setitem(joint.LIMITATIONS, "independent", "for independent rows")
    result = stored(CVResult(HeldOut.of_joint(Independent(torch.randn(40)), Route("independent")), FOLDS))
    close(result.score("pseudo"), result.summary().log_score)
    with pytest.raises(ValueError, match="not available for independent rows"):
        result.covariance()


class Bell(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, **options):
        return (-self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, square_dist=True, **options) / 2).exp()


def test_a_stock_kernel(monkeypatch):
    asked = []

    def starts(kernel, data):
        asked.append(kernel)
        return kernel_table.UNKNOWN_WITH_LENGTHSCALE.starts(kernel, data)

    monkeypatch.setitem(kernel_table.KERNELS, Bell, kernel_table.Entry(starts=starts, lengths={"raw_lengthscale": 1}))
    x, y = data(40)
    own, stock = (fit(make_gp(xy=(x, y), kernel=kernels.ScaleKernel(kind()))) for kind in (Bell, kernels.RBFKernel))
    assert asked
    close(own.value, stock.value, 1e-4)


def test_a_design_of_folds():
    folds = Folds._from_codes((np.arange(14) > 5).astype(int))
    assert cross_validate(make_gp(), folds).fold.tolist() == [0] * 6 + [1] * 8


class Wrapped(NamedTuple):
    inner: dense.Dense

    def solver(self):
        return self.inner.solver()

    def covariance(self):
        return self.inner.covariance()


def test_a_matrix_structure(monkeypatch):
    model = make_gp()
    expected = cross_validate(model, 3)
    flat = choice._flat
    monkeypatch.setattr(choice, "_flat", lambda *arguments: Wrapped(flat(*arguments)))
    monkeypatch.setitem(choice.STRUCTURES, "wrapped", Wrapped)
    result = stored(cross_validate(model, 3))
    assert isinstance(held_out_of(result).joint.system.structure, Wrapped)
    close(result.covariance(), expected.covariance())
    assert result.summary().advice == expected.summary().advice
