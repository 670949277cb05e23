"""A model is read as it really predicts, or refused by name, and is left as it was."""

import copy

import gpytorch
import pandas as pd
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import operators

from gpytorch_mfcv import cross_validate, fold_residuals, predict

from ..helpers import GP, close, data, gradient, loss, make_gp, make_multitask


class Deep(GP):
    def __init__(self, network):
        super().__init__(*data(), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.RBFKernel())
        self.network = network

    def features(self, x):
        return self.network(x)

    def forward(self, x):
        return super().forward(self.features(x))


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout(0.5))


def functional():
    model = Deep(network())
    model.features = lambda x: torch.nn.functional.dropout(model.network(x), 0.5, model.training)
    return model


def compiled_in_place():
    model = Deep(network())
    model.network.compile(backend="eager")
    return model


def compiled_method():
    model = Deep(network())
    model.features = torch.compile(model.features, backend="eager")
    return model


def passing_on():
    class Logged(Deep):
        def __call__(self, *inputs):
            return super().__call__(*inputs)

    return Logged(network())


@pytest.mark.parametrize(
    "make",
    [
        functional,
        lambda: Deep(torch.jit.script(network())),
        lambda: Deep(torch.compile(network(), backend="eager")),
        compiled_in_place,
        compiled_method,
        lambda: torch.compile(Deep(network()), backend="eager"),
        passing_on,
    ],
)
def test_networks_are_read_as_they_predict(make):
    model, new = make().train(), torch.rand(3, 2)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    result, prediction = cross_validate(model, [[0, 1]]), predict(model, new, None)
    cross_validate(model, 2, refit=lambda fold: (fold(*fold.train_inputs), fold.likelihood.initialize(noise=0.1)))
    assert all(module.training for module in model.modules())
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    model, _ = getattr(model, "_orig_mod", model).eval(), torch.set_rng_state(state)
    if not hasattr(torch.compiler, "set_stance"):
        pytest.skip("the rest needs a way to switch compiling off, which came with torch 2.6")
    with torch.compiler.set_stance("force_eager"), gpytorch.settings.detach_test_caches(False):
        close(*(gradient(normal.mean, model.network.parameters()) for normal in (prediction, model(new))))
        (x,), y = model.train_inputs, model.train_targets
        model.set_train_data(x[2:], y[2:], strict=False)
        close(result.mean, model(x[:2]).mean)


def test_models_that_cannot_be_read_are_refused():
    class Scaled(Deep):
        def __call__(self, x):
            return super().__call__(x) * 5

    class Drawing(kernels.LinearKernel):
        def forward(self, x1, x2, **params):
            if not hasattr(self, "weights"):
                self.weights = torch.randn(2, 2)
            return super().forward(x1 @ self.weights, x2 @ self.weights, **params)

    cases = [
        (Scaled(network()), "overrides __call__"),
        (Deep(torch.nn.functional.dropout), "draws random numbers"),
        (make_gp(kernel=Drawing()), "draws random numbers"),
        (make_gp(kernel=kernels.RFFKernel(4)), "RFFKernel has not drawn"),
        (Deep(torch.nn.LazyLinear(2)), "LazyLinear has no weights"),
    ]
    for model, message in cases:
        state = torch.get_rng_state()
        with pytest.raises((TypeError, ValueError), match=message):
            cross_validate(model)
        assert torch.equal(torch.get_rng_state(), state)


def test_inputs_that_are_not_tensors():
    class Words(Deep):
        def features(self, words):
            return torch.tensor([[len(word), word.count("a")] for word in words], dtype=torch.float64)

    model = Words(None)
    model.train_inputs = (["a" * (i % 3) + "b" * i for i in range(14)],)
    expected = fold_residuals(model.likelihood(model.forward(*model.train_inputs)), model.train_targets, 3)
    close(cross_validate(model, 3).mean, expected.mean)
    close(cross_validate(model, 3, neighbors=13).mean, expected.mean)
    with pytest.raises(TypeError, match="not tensors"):
        predict(model, ["ab"])
    with pytest.raises(ValueError, match="needs the inputs as tensors"):
        cross_validate(model, 3, "linear")


def test_frames_serve_as_inputs():
    model, new = make_gp(), torch.tensor([[0.5, 1.0], [0.25, 0.0]])
    frame = pd.DataFrame({"a": pd.Series([0.5, 0.25], dtype="Float64"), "b": [1, 0]})
    close(predict(model, frame, "linear").mean, predict(model, new, "linear").mean)
    with pytest.raises(ValueError, match=r"NaN at index \(1, 0\)"):
        predict(model, frame.mask(frame == 0.25))
    with pytest.raises(TypeError, match="numbers alone"):
        predict(model, frame.assign(b=["x", "y"]))


@pytest.mark.parametrize("lazily", [True, False])
def test_noise_that_depends_on_the_prior(lazily):
    class Proportional(likelihoods.GaussianLikelihood):
        def marginal(self, prior, *params, **kwargs):
            noise = operators.DiagLinearOperator(0.1 * prior.variance)
            total = prior.lazy_covariance_matrix + noise
            return MultivariateNormal(prior.mean, total if lazily else total.to_dense())

    model = make_gp(likelihood=Proportional())
    result = cross_validate(model)
    close(result.latent_variance, result.variance - 0.1 * model.covar_module.outputscale)


def test_noise_in_the_call_replaces_the_fixed_part_alone():
    model = make_gp(likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.ones(14), learn_additional_noise=True))
    noise = torch.rand(14)
    result = cross_validate(model, noise=noise)
    close(result.variance - result.latent_variance, noise + model.likelihood.second_noise)
    assert torch.equal(model.likelihood.noise_covar.noise, torch.ones(14))


def test_a_likelihood_of_one_output_keeps_the_order_of_tasks():
    model = make_multitask(kind="by task")
    model.likelihood, prior = likelihoods.GaussianLikelihood(), model(*model.train_inputs)
    covariance = prior.covariance_matrix + model.likelihood.noise * torch.eye(42)
    normal = MultitaskMultivariateNormal(prior.mean, covariance, interleaved=False)
    close(loss(model), fold_residuals(normal, model.train_targets).score("blend"))


def test_an_upper_cholesky_operator():
    root, y = torch.randn(6, 6).triu() + 3 * torch.eye(6), torch.randn(6)
    operator = operators.CholLinearOperator(operators.TriangularLinearOperator(root, upper=True), upper=True)
    with torch.no_grad():
        close(*(fold_residuals(MultivariateNormal(0 * y, c), y, 2).mean for c in (operator, root.T @ root)))


def test_dirichlet_noise_gives_the_class_away():
    likelihood = likelihoods.DirichletClassificationLikelihood(torch.arange(14) % 2, dtype=torch.float64)
    model = make_gp(batch=(2,), xy=(torch.rand(14, 2), likelihood.transformed_targets), likelihood=likelihood)
    assert "Brier score" in repr(cross_validate(model).summary())
