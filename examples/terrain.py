"""Which folds tell the truth about a map made from clustered samples?

The ground is matplotlib's elevation grid of the Jacksboro fault, Tennessee.
"""

import gpytorch
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

from gpytorch_mfcv import fit

CLUSTERS, SURVEYS = 50, 7
CLOVER = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]]) * 4  # grid cells from a centre


class GP(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def survey(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Cells in clovers of five. Each centre is the farthest from the others of 20 random ones."""
    candidates = np.random.default_rng(seed).integers(4, np.array(shape) - 4, size=(CLUSTERS, 20, 2))
    centres = candidates[:1, 0]
    for choices in candidates[1:]:
        distance = np.linalg.norm(choices[:, None] - centres, axis=-1).min(1)
        centres = np.vstack([centres, choices[distance.argmax()]])
    return np.ravel_multi_index(tuple((centres[:, None] + CLOVER).reshape(-1, 2).T), shape)


def main() -> None:
    ground = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    x = torch.tensor(np.indices(ground.shape).reshape(2, -1).T.astype(float))
    y = torch.tensor(ground.ravel())
    grid = torch.arange(ground.size).view(ground.shape)[::3, ::3].flatten()
    clusters = np.repeat(np.arange(CLUSTERS), len(CLOVER))
    fits = {"likelihood": None, "then leave-one-out": "loo", "then cluster folds": clusters}

    errors: dict[str, list[list[float]]] = {name: [] for name in fits}
    for seed in range(SURVEYS):
        print(f"Survey {seed + 1} of {SURVEYS}", end="\r", flush=True)
        cells = survey(ground.shape, seed)
        for name, folds in fits.items():
            fitted = fit(GP(x[cells], y[cells]).double(), folds, progress=False)
            with torch.no_grad():
                truth = (fitted.predict(x[grid]).mean - y[grid]).square().mean().sqrt()
            estimates = [fitted.cross_validate(kind, refit=False).summary().rmse for kind in ("loo", clusters)]
            errors[name].append([error.item() for error in (truth, *estimates)])

    print(
        f"RMSE in metres, from {CLUSTERS} clusters of 5 points: medians of {SURVEYS} surveys, with estimate / truth\n"
    )
    print(f"{'Fitted by':<20}{'True, on the grid':>19}{'Leave-one-out says':>22}{'Cluster folds say':>22}")
    for name, rows in errors.items():
        table = np.array(rows)
        metres, ratios = np.median(table, axis=0), np.median(table / table[:, :1], axis=0)
        print(f"{name:<20}{metres[0]:>19.0f}" + "".join(f"{metres[i]:>15.0f} ({ratios[i]:.2f})" for i in (1, 2)))


if __name__ == "__main__":
    main()
