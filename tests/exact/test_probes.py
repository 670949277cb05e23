import pytest
import torch
from gpytorch import kernels

from ..helpers import CRITERIA, FOLDS, close, gradient, loss, make_gp, make_multitask, same_with_gradient


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "n", "folds", "trend"),
    [
        *((name, 14, FOLDS["partition"], "linear") for name in [*CRITERIA, "log"]),
        ("pseudo", 150, 10, None),
        ("marginal", 150, 2, None),
        ("joint", 150, 10, "constant"),
    ],
)
def test_the_value_is_exact_and_the_gradient_unbiased(criterion, n, folds, trend, device):
    model, options = make_gp(n, batch=(2,)), {"folds": folds, "criterion": criterion, "trend": trend}
    exact, values = loss(model, **options), [loss(model, probes=7000 // n, **options) for _ in range(40)]
    close(values[0], exact)
    draws = torch.stack([gradient(value, model.parameters()) for value in values])
    expected, error = gradient(exact, model.parameters()), draws.std(0) / 40**0.5
    assert 0 < error.max() < 0.03 * expected.abs().max()
    assert ((draws.mean(0) - expected).abs() <= 4.5 * error + 1e-12).all()


def test_probes_come_from_the_global_generator():
    model, draws = make_gp(), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        draws.append(gradient(loss(model, probes=4), model.parameters()))
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])


@pytest.mark.parametrize(
    ("make", "options"),
    [(lambda: make_gp(kernel=kernels.LinearKernel()), {}), (make_multitask, {}), (make_gp, {"neighbors": 5})],
)
def test_cheaper_solvers_stay_exact(make, options):
    model = make()
    same_with_gradient(loss(model, probes=2, **options), loss(model, **options), model.parameters())


@pytest.mark.parametrize("bad", [0, -1, 1.5, True])
def test_bad_probes(bad):
    with pytest.raises((TypeError, ValueError), match="probes must be a positive int"):
        loss(make_gp(), probes=bad)
