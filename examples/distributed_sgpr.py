"""Fit an inducing-point GP by cross-validation, with its rows spread over processes.

torchrun --nnodes 1 --nproc-per-node 2 --master-addr 127.0.0.1 --master-port 29533 examples/distributed_sgpr.py
"""

import os

import gpytorch
import torch
import torch.distributed as dist

from gpytorch_mfcv.distributed import DistributedCVLoss


class SparseGP(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, inducing: torch.Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.InducingPointKernel(kernel, inducing, self.likelihood)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def main() -> None:
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank = dist.get_rank()

    # Each process loads its own rows: here, 50 sites of 100 readings, with noise of deviation 0.2.
    torch.manual_seed(1 + rank)
    site = torch.arange(50).repeat_interleave(100)
    x = torch.rand(50, 2)[site] + 0.02 * torch.randn(len(site), 2)
    y = torch.sin(4 * x[:, 0]) * torch.cos(3 * x[:, 1]) + 0.2 * torch.randn(len(site))

    torch.manual_seed(0)  # the parameters must start equal
    model = SparseGP(x, y, inducing=torch.rand(32, 2)).to(device, torch.float64)
    mll = DistributedCVLoss(model.likelihood, model, folds=site)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for step in range(1, 61):
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimiser.step()
        if rank == 0 and step % 10 == 0:
            print(f"step {step}: loss {loss.item():.3f}, noise deviation {model.likelihood.noise.sqrt().item():.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
