import numpy as np
import pytest
import torch
from gpytorch import kernels, means, settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import cross_val_predict

from gpytorch_mfcv import Folds, cross_validate, fold_residuals, predict, trend_coefficients

from .. import oracle
from ..helpers import CRITERIA, PARTITION, check_against_refit, close, loss, make_gp, make_multitask, same_with_gradient


def noisy(model):
    return model.likelihood(model(*model.train_inputs))


def test_quadratic_trends_and_basis_matrices_equal_refitting():
    model, basis = make_gp(), torch.randn(14, 3)
    check_against_refit(model, PARTITION, "quadratic")
    result, _ = check_against_refit(model, PARTITION, basis)
    for same in (basis.numpy(), basis.tolist()):
        close(cross_validate(model, PARTITION, same).residuals, result.residuals)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("make", [make_gp, make_multitask, lambda: make_gp(kernel=kernels.RFFKernel(2, num_dims=2))])
def test_gradients_flow_through_a_trend_function(make, criterion):
    model, frequency = make(), torch.tensor([2.0, 3.0], requires_grad=True)

    def waves(x):
        return torch.sin(frequency * x)

    basis = torch.kron(waves(model.train_inputs[0]), torch.eye(model.train_targets[0].numel()))
    expected = oracle.refit(model, PARTITION, basis).score(criterion)
    same_with_gradient(loss(model, folds=PARTITION, criterion=criterion, trend=waves), expected, [frequency])


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
def test_adding_a_trend_to_the_targets_changes_nothing(trend):
    model = make_gp()
    (x,), y = model.train_inputs, model.train_targets
    basis = oracle.polynomial(x, trend)
    shifted = y + basis @ (1e3 * torch.randn(basis.shape[1]))
    first, second = (fold_residuals(noisy(model), v, PARTITION, trend, inputs=x) for v in (y, shifted))
    close(second.residuals, first.residuals)
    close(second.score("marginal"), first.score("marginal"))


def test_a_wide_prior_on_the_coefficients_tends_to_universal_kriging():
    model = make_gp()
    basis, normal = oracle.polynomial(model.train_inputs[0], "linear"), noisy(model)
    expected, gaps = cross_validate(model, PARTITION, "linear"), []
    for variance in (1e3, 1e6):
        wide = MultivariateNormal(normal.mean, normal.covariance_matrix + variance * basis @ basis.T)
        result = fold_residuals(wide, model.train_targets, PARTITION)
        gaps.append((result.residuals - expected.residuals).abs().max())
    close(result.covariance(), expected.covariance(), 1e-4)
    assert gaps[1] < gaps[0] / 500


def test_least_squares_and_ridge_equal_scikit_learn():
    x, y, folds = torch.randn(40, 3), torch.randn(40), Folds.kfold(40, 5)
    white = MultivariateNormal(torch.zeros(40), DiagLinearOperator(torch.ones(40)))
    close(
        fold_residuals(white, y, folds, "linear", inputs=x).mean, cross_val_predict(LinearRegression(), x, y, cv=folds)
    )
    ridge = MultivariateNormal(torch.zeros(40), x @ x.T + 2.5 * torch.eye(40))
    close(
        fold_residuals(ridge, y, folds, "constant").mean, cross_val_predict(Ridge(2.5), x.numpy(), y.numpy(), cv=folds)
    )


@pytest.mark.parametrize("trend", ["linear", "quadratic"])
def test_raw_map_coordinates_keep_their_accuracy(trend):
    def scaled(x):
        return (x - torch.tensor([180_000.0, 330_000.0])) / 3000

    raw = torch.tensor([180_000.0, 330_000.0]) + 3000 * torch.rand(44, 2)
    y, new = torch.randn(40), raw[40:]
    near, far = (make_gp(xy=(x[:40], y), mean=means.ZeroMean()) for x in (scaled(raw), raw))
    far.load_state_dict(near.state_dict())
    far.covar_module.base_kernel.lengthscale = 3000 * near.covar_module.base_kernel.lengthscale
    close(cross_validate(far, 5, trend).residuals, oracle.refit(near, list(Folds(5, 40)), trend).residuals)
    close(loss(far, criterion="marginal", trend=trend), loss(near, criterion="marginal", trend=trend))
    close(predict(far, new, trend).mean, predict(near, scaled(new), trend).mean)
    close(predict(far, new, trend).covariance_matrix, predict(near, scaled(new), trend).covariance_matrix)


def test_a_basis_without_full_rank_is_an_error_that_names_the_fold():
    model, ones = make_gp(), torch.ones(14)
    indicator = torch.zeros(14).index_fill(0, torch.tensor(PARTITION[2]), 1.0)
    with pytest.raises(ValueError, match="loses rank without fold 2"):
        loss(model, folds=PARTITION, trend=torch.stack([ones, indicator], 1))
    with pytest.raises(ValueError, match=r"without fold 1 \(label b\)"):
        cross_validate(model, ["a"] * 2 + ["b"] * 12, "linear")
    with pytest.raises(ValueError, match="collinear: column 1"):
        cross_validate(model, trend=torch.stack([ones, 0.3 * ones], 1))
    model.train_inputs[0][:, 1] = 0.1
    with pytest.raises(ValueError, match="collinear: column 2"):
        cross_validate(model, trend="linear")


def test_other_bad_trends():
    model = make_gp()
    with pytest.raises(ValueError, match=r"shape \(9, 2\), but there are 14 rows"):
        cross_validate(model, trend=torch.rand(9, 2))
    with pytest.raises(ValueError, match="trend basis is NaN"):
        cross_validate(model, trend=lambda x: (x - 2).log())
    with pytest.raises(ValueError, match="inputs="):
        fold_residuals(noisy(model), model.train_targets, trend="linear")
    with pytest.raises(TypeError, match="as a function"):
        predict(model, torch.rand(14, 2), torch.rand(14, 2))
    with pytest.raises(ValueError, match="same columns"):
        predict(model, torch.rand(3, 5))


MODELS = {
    "single": make_gp,
    "batch": lambda: make_gp(batch=(2,)),
    "features": lambda: make_gp(kernel=kernels.ScaleKernel(kernels.RFFKernel(2, num_dims=2))),
    **{kind: lambda kind=kind: make_multitask(kind=kind) for kind in ("kronecker", "independent", "by task")},
}


@pytest.mark.parametrize("trend", [None, "constant", "quadratic"])
@pytest.mark.parametrize("kind", MODELS)
def test_prediction_equals_the_kriging_system(kind, trend, device):
    model, new = MODELS[kind](), torch.rand(4, 2, requires_grad=True)
    member, (x,) = (1,) if kind == "batch" else (), model.train_inputs
    joint, y = model.forward(torch.cat([x, new])), model.train_targets[member].flatten()
    n, mean, prior = len(y), joint.mean[member].flatten(), oracle.interleaved(joint)[member]
    sigma, basis = oracle.interleaved(noisy(model))[member], oracle.polynomial(torch.cat([x, new]), trend, n // 14)
    w = oracle.weights(sigma, prior[:n, n:], *((None, None) if trend is None else (basis[:n], basis[n:])))
    covariance = prior[n:, n:] - w @ prior[:n, n:] - prior[n:, :n] @ w.T + w @ sigma @ w.T

    normal, parameters = predict(model, new, trend), [new, *model.parameters()]
    same_with_gradient(normal.mean[member].flatten(), mean[n:] + w @ (y - mean[:n]), parameters)
    same_with_gradient(normal.covariance_matrix[member], covariance, parameters)
    close(normal.variance[member].flatten(), covariance.diagonal())
    assert model.training
    if trend is not None:
        expected = torch.linalg.inv(basis[:n].T @ torch.linalg.solve(sigma, basis[:n]))
        coefficients = trend_coefficients(model, trend)
        close(coefficients.covariance[member], expected)
        close(coefficients.mean[member], expected @ basis[:n].T @ torch.linalg.solve(sigma, y - mean[:n]))


def test_prediction_without_a_trend_is_the_models_own():
    model, new = make_gp(d=1).eval(), np.linspace(0, 1, 5)
    close(predict(model, new, None).mean, model(torch.tensor(new)).mean)
    close(predict(model, new, None).covariance_matrix, model(torch.tensor(new)).covariance_matrix)


def test_prediction_under_a_mask_is_prediction_without_those_rows():
    model, new = make_gp(), torch.rand(3, 2)
    (x,), y = model.train_inputs, model.train_targets
    model.set_train_data(targets=y.index_fill(0, torch.tensor([0, 1]), torch.nan))
    with settings.observation_nan_policy("mask"):
        masked = predict(model, new, "linear")
    model.set_train_data(x[2:], y[2:], strict=False)
    close(masked.mean, predict(model, new, "linear").mean)
    close(masked.variance, predict(model, new, "linear").variance)
