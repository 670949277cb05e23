"""Kernels without a graph, against torch: in a step, in a fit and over neighbourhoods."""

import copy
import operator
from functools import reduce
from unittest import mock

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import AddedLossTerm
from hypothesis import HealthCheck, given
from hypothesis import settings as trials
from hypothesis import strategies as st
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning
from threadpoolctl import threadpool_info, threadpool_limits

from gpytorch_mfcv import fit
from gpytorch_mfcv._support import blas
from gpytorch_mfcv._support.host import in_one_read
from gpytorch_mfcv.approximate.neighbors import compiled
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.exact import choice
from gpytorch_mfcv.exact.algebra import lapack, rounding
from gpytorch_mfcv.exact.algebra.by_lapack import ByLapack
from gpytorch_mfcv.exact.algebra.factorisation import ByOperator, ByTorch
from gpytorch_mfcv.fitting.optimise import together
from gpytorch_mfcv.fitting.optimise.graph_free import graph_free
from gpytorch_mfcv.fitting.optimise.objective import Likelihood
from gpytorch_mfcv.fitting.optimise.space import Space
from gpytorch_mfcv.models.kernels.evaluator import Evaluator
from gpytorch_mfcv.models.kernels.kernel_table import task_indices
from gpytorch_mfcv.models.kernels.product_sum import Factor, Product
from gpytorch_mfcv.models.kernels.tiles import Tiled
from gpytorch_mfcv.models.working_copy import WorkingCopy

from .. import oracle
from ..helpers import FOLDS, GP, close, data, gradient, loss, make_gp, same_with_gradient, unsettle

TWO = torch.Size([2])
ORIGIN, UNIT = 1.7e9, 3600.0  # Unix time, in hours
with_fixtures = trials(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)


def trees(kinds):
    """A leaf is its kind, its columns, and whether it has a lengthscale for each column and for each batch member."""
    columns = st.sampled_from([(0,), (1, 2), (0, 1, 2)])
    leaves = st.tuples(st.sampled_from(kinds), columns, st.booleans(), st.booleans())

    def joined(parts):
        scales = st.tuples(st.just("scale"), parts, st.booleans())
        return scales | st.tuples(st.sampled_from(["sum", "product"]), parts, parts)

    return st.recursive(leaves, joined, max_leaves=4)


RADIAL = [0.5, 1.5, 2.5, "rbf"]


def kernel_of(tree, batch, unit):
    kind, *rest = tree
    if kind == "scale":
        return kernels.ScaleKernel(kernel_of(rest[0], batch, unit), batch_shape=batch if rest[1] else torch.Size())
    if kind in ("sum", "product"):
        return reduce(operator.add if kind == "sum" else operator.mul, (kernel_of(part, batch, unit) for part in rest))
    columns, is_ard, is_own = rest
    options = {"active_dims": columns, **({"ard_num_dims": len(columns)} if is_ard else {})}
    options["batch_shape"] = batch if is_own else torch.Size()
    if kind == "periodic":
        kernel = kernels.PeriodicKernel(**options)
        kernel.period_length = unit * (0.3 + torch.rand_like(kernel.period_length))
        return kernel
    kernel = kernels.RBFKernel(**options) if kind == "rbf" else kernels.MaternKernel(kind, **options)
    kernel.lengthscale = unit * (0.2 + torch.rand_like(kernel.lengthscale))
    return kernel


@st.composite
def models(draw, kinds, sizes):
    """A third of the rows repeat the inputs of others."""
    torch.manual_seed(draw(st.integers(0, 99)))
    n, batch, is_raw = draw(st.sampled_from(sizes)), draw(st.sampled_from([torch.Size(), TWO])), draw(st.booleans())
    x, y = data(n, 3, batch)
    x[: n // 3] = x[-(n // 3) :]
    kernel = kernel_of(draw(trees(kinds)), batch, UNIT if is_raw else 1.0)
    likelihood = unsettle(likelihoods.GaussianLikelihood(batch_shape=batch))
    mean = unsettle(means.ConstantMean(batch_shape=batch))
    return GP(ORIGIN + UNIT * x if is_raw else x, y, likelihood, mean, kernel)


def with_a_graph(work):
    with mock.patch.object(Tiled, "product_sum", None):
        return work()


def same_as_torch(model, work, tolerance=1e-9):
    weights = 1 + torch.rand(model.train_targets.shape[:-1])

    def numbers():
        value = work()
        return value, gradient(value * weights, model.parameters())

    for own, expected in zip(numbers(), with_a_graph(numbers), strict=True):
        close(own, expected, tolerance)


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@given(
    models([*RADIAL, "periodic"], [9, 70, 150]),
    st.sampled_from(["pseudo", "marginal", "log", "mse", "crps"]),
    st.sampled_from(["loo", 2, 7, "unequal"]),
    st.sampled_from([None, "constant"]),
)
def test_a_step(model, criterion, folds, trend):
    n = model.train_targets.shape[-1]
    folds = np.random.default_rng(0).permutation(np.sqrt(np.arange(n)).astype(int)) if folds == "unequal" else folds
    with spy(Evaluator, "pull_back") as pulled:
        same_as_torch(model, lambda: loss(model, criterion=criterion, folds=folds, trend=trend), 1e-8)
    assert pulled.call_count == 1


@pytest.mark.slow
@with_fixtures
@given(
    models([*RADIAL, "periodic"], [9, 70]), st.sampled_from(["log", "marginal"]), st.sampled_from([None, "constant"])
)
def test_neighbourhoods(compile_always, model, criterion, trend):
    compile_always()
    with spy(compiled, "_backward") as pulled:
        same_as_torch(model, lambda: loss(model, criterion=criterion, folds=3, trend=trend, neighbors=7), 1e-8)
    assert pulled.called


@pytest.mark.parametrize("options", [{}, {"neighbors": 7}], ids=str)
def test_a_trend_that_is_trained_gets_its_gradient(options, compile_always):
    compile_always()
    model, frequency = make_gp(40), torch.tensor([2.0, 3.0], requires_grad=True)

    def slopes():
        return gradient(loss(model, folds=4, trend=lambda x: torch.sin(frequency * x), **options), [frequency])

    expected = with_a_graph(slopes)
    assert expected.abs().min() > 1e-4
    close(slopes(), expected, 1e-8)


def test_a_bad_task_number_is_refused_before_it_indexes_anything():
    x = torch.stack([torch.rand(30), 1.0 + torch.arange(30) % 3], 1)
    model = make_gp(
        xy=(x, x[:, 0]), kernel=kernels.RBFKernel(active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1])
    )
    seen = []
    with pytest.raises(ValueError, match="numbered from 0"):
        in_one_read(lambda: seen.append(task_indices(kernels.IndexKernel(3), x[:, 1]).max()))
    assert seen == [2]
    with pytest.raises(ValueError, match="numbered from 0"):
        loss(model, folds=3, neighbors=4)


def test_compiled_loops_estimate_their_rounding_as_torch_does(compile_always):
    def estimate():
        with spy(rounding, "warn_if_inaccurate") as checked:
            loss(model, criterion="log", folds=3, neighbors=7)
        return max(call.args[0].max() for call in checked.call_args_list)

    model = make_gp(40)
    model.train_targets.mul_(100)  # Large residuals then set the estimate.
    expected = with_a_graph(estimate)
    compile_always()
    with mock.patch.object(compiled._Compiled, "apply", wraps=compiled._Compiled.apply) as used:
        close(estimate(), expected, 1e-6)
    assert used.called


def read(model, trend=None):
    objective = Likelihood(WorkingCopy.of(model, trend))
    space = Space(objective.model)
    return objective, space, graph_free(objective, space, space.present)


def check_a_fit(model, trend=None):
    objective, space, likelihood = read(model, trend)
    vectors = space.present + 0.3 * np.random.default_rng(0).normal(size=(3, len(space.present)))
    vectors = vectors.clip(space.lower, space.upper)
    expected = with_a_graph(lambda: [space.evaluate(objective.model, objective.values, v[None]) for v in vectors])
    for own, parts in zip(likelihood(vectors, True), zip(*expected, strict=True), strict=True):
        close(own, np.concatenate(parts), 1e-8)


@pytest.mark.slow
@with_fixtures
@given(models(RADIAL, [9, 150]), st.sampled_from([None, "constant"]))
def test_a_fit(model, trend):
    check_a_fit(model, trend)


@pytest.mark.parametrize("batch", [torch.Size(), TWO])
def test_a_fit_with_priors_constraints_gaps_and_frozen_or_shared_parameters(batch):
    shared = kernels.MaternKernel(
        ard_num_dims=2,
        lengthscale_prior=priors.GammaPrior(3.0, 6.0),
        lengthscale_constraint=constraints.GreaterThan(0.01, transform=None, initial_value=0.5),
    )
    frozen = kernels.RBFKernel(lengthscale_prior=priors.HalfCauchyPrior(1.0)).requires_grad_(False)
    scaled = kernels.ScaleKernel(
        shared, priors.LogNormalPrior(0.3, 2.0), constraints.Interval(0.1, 9), batch_shape=batch
    )
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(14), learn_additional_noise=True)
    mean = means.ConstantMean(priors.NormalPrior(1.0, 2.0), batch_shape=batch)
    model = GP(*data(batch=batch), likelihood, mean, scaled + shared * frozen)
    model.train_targets[..., 3] = torch.nan
    with settings.observation_nan_policy("mask"):
        check_a_fit(model)


@pytest.mark.parametrize("count", [2, together.CROWD], ids=["without a graph", "as a batch"])
def test_the_change_from_doubling_the_lengthscales(count):
    model = make_gp(20)
    objectives = [Likelihood(WorkingCopy.of(model)) for _ in range(count)]
    space = Space(objectives[0].model)
    evaluator = together.Evaluator(objectives, space, [space.start(objectives[0].model, {})] * count)
    assert (evaluator.batch is not None) == (count == together.CROWD)
    found = evaluator.changes_from_stretching(np.tile(space.present, (count, 1)))
    before = loss(model, criterion="marginal")
    model.covar_module.base_kernel.lengthscale = 2 * model.covar_module.base_kernel.lengthscale
    close(found, [20 * (loss(model, criterion="marginal") - before).abs().item()] * count, 1e-6)


def test_a_large_matrix_never_reaches_scipys_threaded_routines(monkeypatch):
    model = make_gp(30)
    expected = loss(model), fit(copy.deepcopy(model)).value
    monkeypatch.setattr(lapack, "MOST_ROWS", 29)
    with spy(lapack, "_routine") as used:
        close(loss(model), expected[0])
        loss(model, criterion="marginal").backward()
        close(fit(model).value, expected[1], 1e-6)
    assert not used.called


class Stretching(GP):
    def forward(self, x):
        return super().forward(x * self.covar_module.outputscale)


class Damped(GP):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x) * x[:, 0], self.covar_module(x))


class Shifted(GP):
    def forward(self, x):
        return super().forward(x + self.mean_module.constant * x.flip(-1))


class Penalised(GP):
    def forward(self, x):
        self.register_added_loss_term("penalty")
        penalty = mock.Mock(AddedLossTerm, loss=lambda *_: -self.covar_module.outputscale)
        self.update_added_loss_term("penalty", penalty)
        return super().forward(x)


def of_class(kind):
    model = make_gp()
    model.__class__ = kind
    return model


OTHERS = {
    **{kind.__name__: lambda kind=kind: of_class(kind) for kind in (Stretching, Damped, Shifted, Penalised)},
    "linear mean": lambda: make_gp(mean=means.LinearMean(2)),
    "periodic": lambda: make_gp(kernel=kernels.PeriodicKernel()),
    "other prior": lambda: make_gp(kernel=kernels.RBFKernel(lengthscale_prior=priors.HalfCauchyPrior(1.0))),
    "prior of a transform": lambda: make_gp(
        kernel=kernels.RBFKernel(lengthscale_prior=priors.NormalPrior(0.0, 1.0, transform=torch.log))
    ),
    "other transform": lambda: make_gp(
        kernel=kernels.RBFKernel(lengthscale_constraint=constraints.Positive(torch.exp, torch.log))
    ),
    "box prior": lambda: make_gp(kernel=kernels.RBFKernel(lengthscale_prior=priors.SmoothedBoxPrior(0.01, 9))),
    "linear mean in large units": lambda: make_gp(
        xy=(torch.rand(14, 2), 1e12 * torch.randn(14)), mean=means.LinearMean(2)
    ),
    "float32": lambda: make_gp().float(),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_a_model_that_does_anything_else_is_left_to_torch(kind):
    assert read(OTHERS[kind]())[-1] is None


@pytest.mark.parametrize("folds", ["partition", "singletons", "partial"])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_against_refitting_every_fold_with_second_derivatives(folds, trend):
    model = make_gp()
    parameters = list(model.parameters())
    with spy(Evaluator, "pull_back") as used:
        values = loss(model, folds=FOLDS[folds], trend=trend), oracle.refit(model, FOLDS[folds], trend).score("blend")
        for _ in range(2):  # The first pass uses up the kept tiles.
            same_with_gradient(*values, parameters)
    assert used.call_count == 2
    direction = torch.randn(sum(p.numel() for p in parameters))
    close(*(gradient(gradient(v, parameters, create_graph=True) @ direction, parameters) for v in values), 1e-7)


@pytest.mark.parametrize("size", [20, 200])
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize(
    "criterion",
    ["blend", "log", "joint", lambda result: (result.covariance() * result.residuals.detach()).sin().sum()],
    ids=["blend", "log", "joint", "covariance"],
)
def test_every_way_to_factorise_agrees_with_linear_operators(criterion, trend, size, monkeypatch):
    model = make_gp(size)
    folds = np.random.default_rng(0).permutation(np.arange(size) % 7 // 2)  # One is padded.

    def numbers(way):
        with spy(way, "__init__") as used:
            value = loss(model, folds=folds, criterion=criterion, trend=trend)
        assert used.called
        return torch.cat([value[None], gradient(value, model.parameters())])

    by_lapack = numbers(ByLapack)
    monkeypatch.setattr(Tiled, "product_sum", None)
    by_torch = numbers(ByTorch)
    monkeypatch.setattr(choice, "can_tile", lambda lazy: False)
    reference = numbers(ByOperator)
    close(by_lapack, reference, 1e-7)
    close(by_torch, reference, 1e-7)


def test_a_trend_with_a_parameter_gets_its_gradient_in_a_dense_step():
    model = make_gp(20)
    rate = torch.tensor(2.0, requires_grad=True)
    folds = np.arange(20).reshape(4, 5).tolist()

    def trend(x):
        return (rate * x).sin()

    expected = oracle.refit(model, folds, trend(*model.train_inputs)).score("blend")
    same_with_gradient(loss(model, folds=folds, trend=trend), expected, [rate, *model.parameters()])


@pytest.mark.parametrize("criterion", ["pseudo", "log"])
def test_many_tiles_and_panels_with_gradients_on_the_inputs(criterion):
    x, y = data(760)
    x[:50] = x[-50:]
    model = make_gp(xy=(x.requires_grad_(), y), kernel=kernels.MaternKernel(0.5) * kernels.RBFKernel())

    def on_inputs():
        return gradient(loss(model, folds=5, criterion=criterion), [x, *model.parameters()])

    with spy(Evaluator, "pull_back") as pulled:
        close(on_inputs(), with_a_graph(on_inputs), 1e-8)
    assert pulled.call_count == 1


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_near_rows_of_a_long_series_lose_nothing_to_its_length(nu):
    points = np.random.default_rng(0).uniform(-1e6, 1e6, (50, 1)).repeat(3, 0) + np.tile([0, 0, 0.3], 50)[:, None]
    out = np.zeros((150, 150))
    with blas.working():
        Evaluator((Product((Factor(0, nu),), ()),), [points], []).fill_upper(out, 0.0)
    r = np.abs(points - points.T)
    close(np.triu(out), np.triu(np.exp(-r) * (1 + (nu > 1) * (r + r * r / 3))), 1e-14)


def test_a_singular_or_broken_covariance_gets_torchs_jitter_or_error():
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones(14))
    likelihood.noise_covar.noise = torch.zeros(14)
    model = make_gp(xy=(torch.zeros(14, 2), torch.zeros(14)), likelihood=likelihood)
    with np.errstate(all="raise"):
        with pytest.warns(NumericalWarning):
            assert loss(model, folds=2).isfinite()
        model.covar_module.base_kernel.raw_lengthscale.data[0, 0] = torch.nan
        with pytest.raises(NanError):
            loss(model, folds=2)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [GPRegressor, GPClassifier])
def test_the_default_estimators_need_no_graph_and_reach_the_compiled_loops(estimator, compile_always):
    x, y = data(40)
    table = np.column_stack([x.numpy().astype(object), np.array(list("abcd") * 10)])
    y = y.numpy() if estimator is GPRegressor else np.digitize(y, [-0.4, 0.4])
    with spy(together, "_checked_batch") as batch, spy(Space, "evaluate") as graph:
        estimator(calibration=None).fit(table, y)
    assert not batch.called
    assert not graph.called
    compile_always()
    with spy(compiled, "_backward") as pulled:
        estimator(neighbors=5).fit(table, y)
    assert pulled.called


@pytest.mark.parametrize("own", [1, 2])
def test_the_users_threads_are_a_limit_and_are_left_as_they_were(own, monkeypatch):
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if "scipy.libs" in pool["filepath"]]

    if not counts():
        pytest.skip("this SciPy brings no BLAS of its own")

    seen = []
    factorise = lapack.factorise_
    monkeypatch.setattr(lapack, "factorise_", lambda upper: seen.append(max(counts())) or factorise(upper))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with threadpool_limits(own, "blas"):
        before = counts()
        loss(make_gp(400)).backward()
        deep = make_gp(400)
        deep.network = torch.nn.Linear(2, 2)
        loss(deep).backward()
        assert seen == [max(before), 1]
        fit(make_gp(), progress=False)
        assert counts() == before
