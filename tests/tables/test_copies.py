import numpy as np
import pytest

from gpytorch_mfcv.tables.copies import find_copies

N = 400


def stations(random):
    station = random.integers(0, 25, N)
    return random.random((25, 2))[station], random.normal(size=25)[station]


def clean_tables(random):
    x, level = stations(random)
    noise = random.normal(size=N)
    factors = random.integers(0, 3, (N, 3)).astype(float)
    yield "classes at stations", x, (level + noise > 0).astype(int)
    yield "rare events at stations", x, level + noise > 2.8
    yield "counts at stations", x, random.poisson(np.exp(level))
    yield "rounded readings", x, (3 * level + 0.3 * noise).round(1)
    yield "rain", x, np.maximum(level + noise, 0)
    yield "two limits of detection", x, (2 * level + noise).clip(-1, 1)
    yield "a rule of a few factors", factors, (factors.sum(1) > 3).astype(float)
    yield "ratings by a few factors", factors, (factors.sum(1) + noise).round()


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_are_equal_by_chance_are_no_copies(seed):
    assert [name for name, x, y in clean_tables(np.random.default_rng(seed)) if find_copies(lambda x=x: x, y)] == []


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_found(seed):
    random = np.random.default_rng(seed)
    places, level = stations(random)
    x, y = random.random((N, 3)), random.normal(size=N)
    rows = np.r_[:N, :20]
    masked = np.where(np.arange(N) > 300, np.nan, y)
    for inputs, targets in [
        (x, y),
        (x, y.round()),
        (x, 1.0 * (y > 0)),
        (places, level + y),
        (x.round(), y),
        (x, masked),
    ]:
        copies = find_copies(lambda inputs=inputs: inputs[rows], targets[rows])
        assert (copies.rows.tolist(), copies.originals.tolist()) == ([*range(N, N + 20)], [*range(20)])
