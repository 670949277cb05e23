"""Refits in raw units, and refits that are none."""

import pytest
from botorch.models import SingleTaskGP
from gpytorch import constraints

from gpytorch_mfcv import Folds, cross_validate, fit

from ..helpers import close, data, idle_refit, may_fit_nothing, rmse, unfitted_gp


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


def test_a_frozen_model_is_not_called_refitted():
    with pytest.warns(UserWarning, match="none that requires a gradient"):
        result = cross_validate(unfitted_gp(*data(30)).requires_grad_(False), 3, refit=True)
    assert "The model was fitted again in each fold." not in result.notes


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_function_that_makes_no_fresh_fit_is_refused(is_fitted):
    x, y = data(30)
    model, other = unfitted_gp(x, y), unfitted_gp(x, y)
    if is_fitted:
        fit(model)
    for function, message in [
        (lambda own: None, "unchanged in fold"),
        (lambda own: fit(other) and None, "unchanged in fold"),
        (lambda own: unfitted_gp(*own.train_inputs, own.train_targets), "unchanged in fold"),
        (lambda own: fit(other), "other data than the training rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            cross_validate(model, 3, refit=function)


def test_a_fit_that_ends_flat_is_not_called_converged():
    x, y = data(30)
    model = unfitted_gp(1e6 * x, y, lengthscale_constraint=constraints.Interval(0.01, 1))
    with pytest.warns(UserWarning, match="ended flat"):
        assert "ended flat" in repr(cross_validate(model, 3, refit=True).summary())


@may_fit_nothing
def test_a_refit_knows_how_much_its_folds_err_together():
    model = unfitted_gp(*data(60))
    folds = Folds.kfold(60, 12).buffered(model.train_inputs[0], 0.1)
    refitted = idle_refit(model, folds).summary()
    close(refitted.rmse_standard_error, cross_validate(model, folds).summary().rmse_standard_error, 1e-6)
