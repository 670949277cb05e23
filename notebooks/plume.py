"""The misfit surface of the contaminant notebook: an analytic plume seen at wells, or a grid from a file."""

from pathlib import Path

import numpy as np

SOURCE = (89.0, -36.0)  # metres
VELOCITY, ALONG, ACROSS = 1.0, 4.0, 1.0  # the flow in metres a day, and dispersion in square metres a day


def concentration(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At 25 wells on 12 days, after an instant release at (x, y) into a uniform flow along x."""
    wells = np.meshgrid(np.linspace(200, 280, 5), np.linspace(-60, 60, 5), np.linspace(40, 260, 12))
    well_x, well_y, day = (values.ravel() for values in wells)
    along, across = well_x - x[..., None] - VELOCITY * day, well_y - y[..., None]
    spread = along**2 / (4 * ALONG * day) + across**2 / (4 * ACROSS * day)
    return np.exp(-spread) / (4 * np.pi * day * np.sqrt(ALONG * ACROSS))


def misfit() -> np.ndarray:
    """For 51 × 51 candidate sources, the distance from their well readings to those of the true one."""
    x, y = np.meshgrid(np.linspace(20, 170, 51), np.linspace(-75, 75, 51))
    return np.linalg.norm(concentration(x, y) - concentration(*map(np.array, SOURCE)), axis=-1)


def read_grid(path: str | Path) -> np.ndarray:
    """Comma-separated numbers with no header: a line for each y and a column for each x."""
    try:
        grid = np.loadtxt(path, delimiter=",", comments=None, ndmin=2, encoding="utf-8-sig", quotechar='"')
    except ValueError as error:
        raise ValueError(f"{path} is not a grid of comma-separated numbers with no header: {error}") from None
    if min(grid.shape) < 25 or not np.isfinite(grid).all() or not grid.std():
        raise ValueError(f"{path} must hold at least 25 × 25 finite numbers, not all equal; it has shape {grid.shape}")
    return grid
