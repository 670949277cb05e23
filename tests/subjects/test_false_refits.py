"""Refits in raw units, and refits that are none."""

import pytest
from botorch.models import SingleTaskGP
from gpytorch import constraints

from gpytorch_mfcv import Folds, cross_validate, fit

from ..helpers import close, data, may_fit_nothing, rmse, unfitted_gp


@pytest.mark.parametrize(("metre", "unit", "level"), [(3e4, 1, 0), (1, 2e4, 1e5), (1e-4, 1, 0), (1e9, 1e3, -1e6)])
def test_a_refit_in_any_units(metre, unit, level):
    x, y = data(50)
    expected = rmse(cross_validate(unfitted_gp(x, y), 3, refit=True))
    found = rmse(cross_validate(unfitted_gp(metre * x, level + unit * y), 3, refit=True))
    assert found / unit == pytest.approx(expected, rel=0.01)


def test_a_model_of_the_functions_own_is_read_in_the_users_units():
    x, y = data(30)
    model = SingleTaskGP(x, 500 + 40 * y[:, None])

    def build(copy):
        return fit(SingleTaskGP(copy.train_inputs[0], copy.train_targets[:, None])).model

    close(cross_validate(model, 3, refit=build).residuals, cross_validate(model, 3, refit=True).residuals, 1e-2)


def test_fit_itself_serves_as_the_function():
    model = unfitted_gp(*data(40))
    close(cross_validate(model, 3, refit=fit).residuals, cross_validate(model, 3, refit=True).residuals, 1e-2)


@pytest.mark.parametrize(
    ("prepare", "refit", "message"),
    [
        (lambda model: model, lambda copy: None, "left the hyperparameters unchanged"),
        (lambda model: model.requires_grad_(False), True, "none that requires a gradient"),
        (lambda model: fit(model).model, True, "already fitted"),
    ],
)
def test_a_refit_that_is_none_says_so(prepare, refit, message):
    model = prepare(unfitted_gp(*data(30)))
    with pytest.warns(UserWarning, match=message):
        result = cross_validate(model, 3, refit=refit)
    assert "The model was fitted again in each fold." not in result.notes


def test_a_fit_that_ends_flat_is_not_called_converged():
    x, y = data(30)
    model = unfitted_gp(1e6 * x, y, lengthscale_constraint=constraints.Interval(0.01, 1))
    with pytest.warns(UserWarning, match="ended flat"):
        assert "ended flat" in repr(cross_validate(model, 3, refit=True).summary())


@may_fit_nothing
def test_a_refit_knows_how_much_its_folds_err_together():
    model = unfitted_gp(*data(60))
    folds = Folds.kfold(60, 12).buffered(model.train_inputs[0], 0.1)
    refitted = cross_validate(model, folds, refit=lambda copy: None).summary()
    close(refitted.rmse_standard_error, cross_validate(model, folds).summary().rmse_standard_error, 1e-6)
