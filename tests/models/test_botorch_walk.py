"""Every exact model that BoTorch ships, and its transforms, against the model's own posterior."""

import copy
import importlib
import pkgutil

import botorch.models
import numpy as np
import pytest
import torch
from botorch import models
from botorch.models import fully_bayesian, fully_bayesian_multitask, map_saas
from botorch.models.additive_gp import OrthogonalAdditiveGP
from botorch.models.contextual import LCEAGP, SACGP
from botorch.models.contextual_multioutput import LCEMGP
from botorch.models.heterogeneous_mtgp import HeterogeneousMTGP
from botorch.models.hierarchical import conditional_kernel_gp as hierarchical
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms.outcome import StratifiedStandardize
from gpytorch.models import ExactGP

from gpytorch_mfcv import cross_validate, predict

from ..helpers import close, loss

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
PARTS = {"a": [0, 1], "b": [2, 3]}


def rows(n=12):
    """The last column is 0 or 1: a task, a fidelity or a category."""
    x = torch.cat([torch.rand(n, 3), (torch.arange(n) % 2)[:, None]], 1)
    return x, 5 + 2 * torch.randn(n, 1)


def sampled(model, **more):
    samples = {"mean": torch.randn(3), "noise": 0.1 + torch.rand(3), "outputscale": 1 + torch.rand(3)}
    model.load_mcmc_samples(samples | {name: 0.5 + torch.rand(3, *shape) for name, shape in more.items()})
    return model.eval()


def with_outliers(x, y):
    model = RobustRelevancePursuitSingleTaskGP(x, y, input_transform=inputs.Normalize(4))
    model.likelihood.noise_covar.expand_support([5, 7])
    model.likelihood.noise_covar.raw_rho.data.fill_(0.5)
    return model


def stratified(x, y):
    x[:, 3] /= 2
    transform = StratifiedStandardize(3, all_task_values=torch.tensor([0, 1]))
    return models.SingleTaskGP(x, y + 100 * x[:, 3:], outcome_transform=transform, input_transform=inputs.Normalize(4))


def transformed(transform):
    return lambda x, y: models.SingleTaskGP(x, y, input_transform=transform())


MODELS = {
    "SingleTaskGP": lambda x, y: models.SingleTaskGP(x, y),
    "SingleTaskMultiFidelityGP": lambda x, y: models.SingleTaskMultiFidelityGP(x, y, data_fidelities=[3]),
    "MixedSingleTaskGP": lambda x, y: models.MixedSingleTaskGP(x, y, cat_dims=[3]),
    "OrthogonalAdditiveGP": OrthogonalAdditiveGP,
    "SACGP": lambda x, y: SACGP(x, y, None, PARTS),
    "LCEAGP": lambda x, y: LCEAGP(x, y, None, PARTS),
    "LCEMGP": lambda x, y: LCEMGP(x, y, task_feature=3),
    "MultiTaskGP": lambda x, y: models.MultiTaskGP(x, y, 3, all_tasks=[0, 1, 2]),
    "KroneckerMultiTaskGP": lambda x, y: models.KroneckerMultiTaskGP(x, torch.cat([y, y.sin()], 1)),
    "HeterogeneousMTGP": lambda x, y: HeterogeneousMTGP(
        [x[::2, :3], x[1::2, :3]], [y[::2], y[1::2]], None, [[0, 1, 2]] * 2, 3
    ),
    "HierarchicalConditionalKernelGP": lambda x, y: hierarchical.HierarchicalConditionalKernelGP(
        x, y, {3: {0: [0], 1: [1]}}
    ),
    "HierarchicalConditionalKernelMultiTaskGP": lambda x, y: hierarchical.HierarchicalConditionalKernelMultiTaskGP(
        x.index_copy_(1, torch.tensor([2]), x[:, 2:3].round()),
        y,
        task_feature=3,
        hierarchical_dependencies={2: {0: [0], 1: [1]}},
    ),
    "AdditiveMapSaasSingleTaskGP": map_saas.AdditiveMapSaasSingleTaskGP,
    "EnsembleMapSaasSingleTaskGP": lambda x, y: map_saas.EnsembleMapSaasSingleTaskGP(x, y, num_taus=3),
    "RobustRelevancePursuitSingleTaskGP": with_outliers,
    "FullyBayesianSingleTaskGP": lambda x, y: sampled(
        fully_bayesian.FullyBayesianSingleTaskGP(x, y, use_input_warping=True), lengthscale=[4], c0=[4], c1=[4]
    ),
    "SaasFullyBayesianSingleTaskGP": lambda x, y: sampled(
        fully_bayesian.SaasFullyBayesianSingleTaskGP(x, y), lengthscale=[4]
    ),
    "FullyBayesianLinearSingleTaskGP": lambda x, y: sampled(
        fully_bayesian.FullyBayesianLinearSingleTaskGP(x, y), weight_variance=[4]
    ),
    "SaasFullyBayesianMultiTaskGP": lambda x, y: sampled(
        fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP(x, y, 3),
        mean=[2],
        lengthscale=[3],
        task_lengthscale=[2],
        latent_features=[2, 2],
    ),
    "stratified": stratified,
    "filtered": transformed(lambda: inputs.FilterFeatures(torch.tensor([0, 2]))),
    "interactions": transformed(inputs.InteractionFeatures),
}
REFUSED = {
    "HigherOrderGP": lambda x, y: models.HigherOrderGP(x, torch.randn(12, 2, 3)),
    "LatentKroneckerGP": lambda x, y: LatentKroneckerGP(x, torch.rand(3, 1), torch.randn(12, 3)),
}


@pytest.fixture(autouse=True)
def _without_a_sampler(monkeypatch):
    """The samples are made up, so JAX is not needed."""
    for module in (fully_bayesian, fully_bayesian_multitask):
        monkeypatch.setattr(module, "_check_jax_available", lambda: None, raising=False)
        monkeypatch.setattr(module, "jnp", np, raising=False)


def test_the_walk_is_complete():
    found = set()
    for entry in pkgutil.walk_packages(botorch.models.__path__, "botorch.models."):
        names = vars(importlib.import_module(entry.name)).items()
        found |= {name for name, value in names if isinstance(value, type) and ExactGP in value.__mro__[1:]}
    assert found - {*MODELS, *REFUSED} == {"AbstractFullyBayesianSingleTaskGP"}


@pytest.mark.parametrize("name", MODELS)
def test_predictions_are_the_models_own(name):
    x, y = rows()
    model = MODELS[name](x, y)
    for parameter in (p for key, p in model.named_parameters() if "input_transform" not in key):
        parameter.data = parameter.data + 0.05 * torch.rand_like(parameter)
    before, mode = copy.deepcopy(model.state_dict()), model.training
    # A batch of as many sets of inputs as an ensemble has members.
    new = x[[0, 2, 4, 6, 8, 10]].view(3, 2, 4) * torch.tensor([0.9, 0.8, 1, 1])
    new = new[0] if name == "KroneckerMultiTaskGP" else new
    ours, result = predict(model, new, None), cross_validate(model, [[0, 2]])
    assert model.training == mode
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())
    theirs = model.posterior(new)
    close(ours.mean, theirs.mean.squeeze(-1), 1e-7)
    # The variance of a Kronecker model's posterior is not that of the model itself.
    close(ours.variance, model(new).variance if new.ndim == 2 else theirs.variance.squeeze(-1), 1e-7)

    # A ratio of the fold's variances, which needs no units.
    prior = model.forward(*model.train_inputs)
    model.likelihood.train()
    sigma, kernel = model.likelihood(prior, list(model.train_inputs)).covariance_matrix, prior.covariance_matrix
    tasks = prior.event_shape[1:].numel()
    test = [row * tasks + task for row in (0, 2) for task in range(tasks)]
    train = [i for i in range(12 * tasks) if i not in test]
    explained = (
        kernel[..., test, :][..., train] @ sigma[..., train, :][..., train].inverse() @ kernel[..., train, :][..., test]
    )
    latent, noisy = ((matrix[..., test, :][..., test] - explained).diagonal(0, -2, -1) for matrix in (kernel, sigma))
    close((result.latent_variance / result.variance).reshape(latent.shape), latent / noisy, 1e-7)
    if name == "stratified":
        close(result.target, (y + 100 * x[:, 3:])[[0, 2], 0])


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("entry", [loss, cross_validate])
def test_grids_of_outputs_are_refused(name, entry):
    with pytest.raises(TypeError, match=f"{name} flattens"):
        entry(REFUSED[name](*rows()))


def test_outlier_noise_is_not_latent_variance():
    model = with_outliers(*rows())
    result = cross_validate(model, "loo")
    noise = result.variance - result.latent_variance
    assert noise[[5, 7]].min() > 10 * noise[0]
    with pytest.raises(TypeError, match="refit= cannot fit.*relevance pursuit"):
        cross_validate(model, refit=True)


@pytest.mark.parametrize(
    ("transform", "columns"),
    [(inputs.AppendFeatures, 3), (lambda extra: inputs.InputPerturbation(extra.expand(3, 4)), 4)],
)
def test_transforms_that_add_rows(transform, columns):
    model, new = models.SingleTaskGP(*rows(), input_transform=transform(torch.rand(3, 1))), torch.rand(2, columns)
    close(predict(model, new, None).mean, model.posterior(new).mean[:, 0])
    with pytest.raises(ValueError, match="(AppendFeatures|InputPerturbation) changes the number of rows"):
        predict(model, new, "linear")


def test_set_train_data_in_eval_mode_is_refused_but_conditioning_is_not():
    x, y = rows()
    model = models.SingleTaskGP(30 * x, y, input_transform=inputs.Normalize(4))
    model.posterior(x)
    assert len(cross_validate(model.condition_on_observations(20 * x[:2], y[:2])).index) == 14
    model.set_train_data(20 * x, model.train_targets)
    with pytest.raises(ValueError, match="set_train_data.*eval mode"):
        cross_validate(model)
