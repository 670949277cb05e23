"""Which folds tell the truth about a map made from clustered samples?

The ground is matplotlib's elevation grid of the Jacksboro fault, Tennessee.
"""

import gpytorch
import numpy as np
import torch
from matplotlib.cbook import get_sample_data

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate, predict

CLUSTERS, SURVEYS = 50, 7
CLOVER = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]]) * 4  # grid cells from a centre


class GP(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5))
        self.covar_module.base_kernel.lengthscale, self.likelihood.noise = 0.1, 0.05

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


def fit(x: torch.Tensor, y: torch.Tensor, folds: object) -> GP:
    model = GP(x, y).double()
    if folds is None:
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    else:
        mll = MultiFoldCVLoss(model.likelihood, model, folds=folds)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=40, tolerance_change=1e-6, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = -mll(model(x), y)
        loss.backward()
        return loss

    optimiser.step(closure)
    return model


def main() -> None:
    ground = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    x = torch.tensor(np.indices(ground.shape).reshape(2, -1).T / max(ground.shape))
    y = torch.tensor((ground - ground.mean()).ravel() / ground.std())
    grid = torch.arange(ground.size).view(ground.shape)[::3, ::3].flatten()
    clusters = np.repeat(np.arange(CLUSTERS), len(CLOVER))
    fits = {"likelihood": None, "leave-one-out": "loo", "cluster folds": clusters}

    errors: dict[str, list[list[float]]] = {name: [] for name in fits}
    for seed in range(SURVEYS):
        print(f"Survey {seed + 1} of {SURVEYS}", end="\r", flush=True)
        cells = survey(ground.shape, seed)
        for name, folds in fits.items():
            model = fit(x[cells], y[cells], folds)
            with torch.no_grad():
                truth = (predict(model, x[grid], trend=None).mean - y[grid]).square().mean().sqrt()
            estimates = [cross_validate(model, kind).summary().rmse for kind in ("loo", clusters)]
            errors[name].append([ground.std() * error.item() for error in (truth, *estimates)])

    print(
        f"RMSE in metres, from {CLUSTERS} clusters of 5 points: medians of {SURVEYS} surveys, with estimate / truth\n"
    )
    print(f"{'Fitted by':<15}{'True, on the grid':>19}{'Leave-one-out says':>22}{'Cluster folds say':>22}")
    for name, rows in errors.items():
        table = np.array(rows)
        metres, ratios = np.median(table, axis=0), np.median(table / table[:, :1], axis=0)
        print(f"{name:<15}{metres[0]:>19.0f}" + "".join(f"{metres[i]:>15.0f} ({ratios[i]:.2f})" for i in (1, 2)))


if __name__ == "__main__":
    main()
