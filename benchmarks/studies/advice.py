"""How often each flag and "clearly better" are right, on fitted models, under four kinds of folds."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import CVResult, Fitted, Folds, compare, cross_validate, fit
from gpytorch_mfcv.estimators import GPRegressor

from ..measure import header, row, verdict
from ..models import GP, SVGP, Rate

HEALTHY, SICK, RANKED = 200, 60, 50
SEED = 103  # choose another after tuning a check on these draws
DESIGNS = ("random", "sites", "blocks", "forecasts")
Draw = Callable[[torch.Tensor], torch.Tensor]


def design(name: str, n: int = 200, d: int = 2) -> tuple[torch.Tensor, Any]:
    """Inputs and folds. For forecasts the first input is the time, and the others are known in advance."""
    x = torch.rand(n, d)
    if name == "sites":
        site = torch.arange(n) // (n // 25)
        return x[site] + 0.01 * torch.randn(n, d), site
    if name == "forecasts":
        x[:, 0] = torch.arange(n) / n
        return x, Folds.forecasts(torch.arange(n), n // 20, k=12)
    return x, 10 if name == "random" else Folds.blocks(x[:, :2], 0.25)


def field(x: torch.Tensor) -> torch.Tensor:
    """From the model's own prior."""
    covariance = kernels.MaternKernel().initialize(lengthscale=0.4)(x).add_jitter(1e-8).to_dense().detach()
    return torch.linalg.cholesky(covariance) @ torch.randn(len(x))


def model_of(x: torch.Tensor, y: torch.Tensor, ard: bool = False) -> GP:
    kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=x.shape[1] if ard else None))
    return GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel)


def assessed(x: torch.Tensor, y: torch.Tensor, folds: Any, ard: bool = False) -> CVResult:
    return fit(model_of(x, y, ard), starts=1, progress=False).cross_validate(folds, refit=False)


def healthy_result(kind: str, name: str) -> CVResult:
    x, folds = design(name, 200 if kind == "Gaussian" else 400)
    if kind == "Gaussian":
        return assessed(x, 4 + field(x) + 0.2 * torch.randn(len(x)), folds)
    likelihood = likelihoods.BernoulliLikelihood() if kind == "classes" else Rate()
    f = field(x)
    y = likelihood.forward(1.5 * (f - f.mean()) / f.std() if kind == "classes" else 2 + 0.7 * f).sample()
    model = SVGP(torch.cartesian_prod(*[torch.linspace(0, 1, 6)] * 2))
    return fit(model, data=(x, y), likelihood=likelihood, starts=1, progress=False).cross_validate(folds, refit=False)


def healthy() -> None:
    print(f"Models of the kind that the data come from: {HEALTHY} draws, or {HEALTHY // 2} for classes and counts.\n")
    header("Likelihood", "Folds", "Each flag that was raised", "Any flag", "Targets: 5% each, 15% any")
    for kind, name in [*(("Gaussian", name) for name in DESIGNS), ("classes", "random"), ("counts", "blocks")]:
        draws = HEALTHY if kind == "Gaussian" else HEALTHY // 2
        flags = [healthy_result(kind, name).summary().flags for _ in range(draws)]
        counts = Counter(flag for own in flags for flag in own)
        any_flag = sum(map(bool, flags)) / draws
        each = ", ".join(f"`{flag}` {count / draws:.1%}" for flag, count in counts.most_common()) or "none"
        row(
            kind,
            name,
            each,
            f"{any_flag:.1%}",
            verdict(max(counts.values(), default=0) <= 0.05 * draws and any_flag <= 0.15),
        )


def weak() -> None:
    """Where the noise drowns the signal ``no_skill`` is right, but any other flag is a false alarm."""
    print(f"\nRight models of a weak signal: the other flags than `no_skill`, in {HEALTHY // 2} draws.\n")
    header("Folds", "Each flag that was raised", "Target: 5% each")
    for name in ("leave-one-out", *DESIGNS):
        counts: Counter[str] = Counter()
        for _ in range(HEALTHY // 2):
            x, folds = design(name) if name in DESIGNS else (torch.rand(200, 2), "loo")
            counts.update(set(assessed(x, 0.2 * field(x) + torch.randn(200), folds).summary().flags) - {"no_skill"})
        each = ", ".join(f"`{flag}` {2 * count / HEALTHY:.0%}" for flag, count in counts.most_common())
        row(name, each or "none", verdict(max(counts.values(), default=0) <= 0.05 * (HEALTHY // 2)))


def sick() -> None:
    def wave(x: torch.Tensor) -> torch.Tensor:
        return torch.sin(5 * x[:, 1]) + x[:, 0]

    def hopeless(name: str) -> CVResult:
        x, folds = design(name)
        if name != "forecasts":
            return assessed(x, torch.randn(len(x)), folds)
        walk = torch.randn(len(x)).cumsum(0)
        model = model_of(x[:, :1], walk)
        model.covar_module.base_kernel = kernels.RBFKernel().initialize(lengthscale=0.06).requires_grad_(False)
        return fit(model, starts=1).cross_validate(folds, refit=False)

    def drawn(draw: Draw, n: int = 200, d: int = 2) -> Callable[[str], CVResult]:
        def result(name: str) -> CVResult:
            x, folds = design(name, n, d)
            return assessed(x, draw(x), folds, ard=d > 2)

        return result

    cases = {
        "15 lengthscales on 50 rows": ("flattered", drawn(lambda x: wave(x) + 0.5 * torch.randn(50), 50, 15)),
        "noise that grows tenfold along an input": (
            "uneven_noise",
            drawn(lambda x: wave(x) + 0.03 * 10 ** x[:, 1] * torch.randn(200)),
        ),
        "noise from Student's t with 2 degrees of freedom": (
            "wrong_shape",
            drawn(lambda x: wave(x) + 0.2 * torch.distributions.StudentT(2.0).sample((400,)), 400),
        ),
        "amounts that are often 0": ("below_zero", drawn(lambda x: (wave(x) - 0.5 + torch.randn(200)).relu())),
        "log-normal targets": ("skewed", drawn(lambda x: (1.2 * wave(x) + 0.4 * torch.randn(200)).exp())),
        "pure noise or, for forecasts, a smoothed random walk": ("no_skill", hopeless),
    }
    print(f"\nModels with a fault: the share of {SICK} draws that raise the right flag.\n")
    header("Fault", "Flag", *DESIGNS, "Target: 85%")
    for title, (flag, result) in cases.items():
        shares = [sum(flag in result(name).summary().flags for _ in range(SICK)) / SICK for name in DESIGNS]
        row(title, f"`{flag}`", *(f"{share:.0%}" for share in shares), verdict(min(shares) >= 0.85))


def repeated_sites(sites: int, rows: int, d: int) -> tuple[torch.Tensor, torch.Tensor]:
    site = torch.arange(sites * rows) // rows
    return torch.rand(sites, d)[site], site


def sick_in_groups() -> None:
    def flattered() -> CVResult:
        x, site = repeated_sites(25, 10, 8)
        return assessed(x, x[:, 0] + 0.5 * torch.randn(25)[site] + 0.1 * torch.randn(250), site, ard=True)

    def hopeless() -> CVResult:
        x, site = repeated_sites(25, 8, 2)
        return assessed(x, torch.randn(25)[site] + 0.1 * torch.randn(200), site)

    def offsets() -> CVResult:
        x, group = torch.rand(200, 2), torch.arange(200) // 8
        return assessed(x, field(x) + 0.2 * torch.randn(25)[group] + 0.2 * torch.randn(200), group)

    def panel() -> CVResult:
        x = torch.cartesian_prod(100 * torch.arange(5.0), torch.arange(40.0))
        model = model_of(x, (torch.randn(5, 40).cumsum(1) + 20 * torch.randn(5, 1)).flatten())
        model.covar_module.base_kernel = kernels.RBFKernel().initialize(lengthscale=20.0).requires_grad_(False)
        return fit(model, starts=1).cross_validate(Folds.forecasts(x[:, 1], 2, k=12), refit=False)

    def copied() -> CVResult:
        x, rows = torch.rand(200, 2), torch.arange(210) % 200
        return assessed(x[rows], (field(x) + 0.2 * torch.randn(200))[rows], 10)

    cases = {
        "5% of the rows twice": ("copied_rows", copied),
        "8 lengthscales on 25 sites of 10 rows": ("flattered", flattered),
        "25 sites that no input explains": ("no_skill", hopeless),
        "groups with offsets as large as the noise": ("group_effect", offsets),
        "a panel of five smoothed random walks": ("no_skill", panel),
    }
    print("\nThe same for faults of grouped data, under the folds that suit each.\n")
    header("Fault", "Flag", "Raised", "Target: 85%")
    for title, (flag, result) in cases.items():
        share = sum(flag in result().summary().flags for _ in range(SICK)) / SICK
        row(title, f"`{flag}`", f"{share:.0%}", verdict(share >= 0.85))


def schools(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give pupils an input of their own and one of their school, which a kernel may take for the school's name."""
    school = torch.arange(25 * count) // 25
    x = torch.column_stack([torch.randn(len(school)), torch.randn(count)[school]])
    y = x @ torch.tensor([0.6, 0.1]) + 0.4 * torch.randn(count)[school] + 0.7 * torch.randn(len(school))
    return x.numpy(), y.numpy(), school.numpy()


def lines() -> None:
    """Judge the advice of a linear trend by fresh schools."""
    gains = []
    for _ in range(SICK):
        (x, y, school), (fresh, truth, _) = schools(16), schools(200)
        plain, advised = (GPRegressor(trend=trend).fit(x, y) for trend in ("constant", "linear"))
        ratio = np.linalg.norm(advised.predict(fresh) - truth) / np.linalg.norm(plain.predict(fresh) - truth)
        gains.append((1 - ratio, "beaten_by_line" in plain.cross_validate(school, refit=False).summary().flags))
    gain, is_raised = np.transpose(gains)
    print(f"\n{SICK} draws of 16 schools, by how much a linear trend lowers the RMSE on fresh ones.\n")
    header("Gain", "Draws", "With `beaten_by_line`")
    for title, chosen in {"none": gain <= 0, "up to 10%": (gain > 0) & (gain <= 0.1), "more": gain > 0.1}.items():
        row(title, chosen.sum(), int(is_raised[chosen].sum()))


def judged(fits: dict[bool, Fitted], folds: Any, fresh: torch.Tensor, truth: torch.Tensor) -> tuple[bool, bool]:
    """Whether a clear win went to the model that is worse on fresh rows, and whether it went to the better one."""
    ranking = compare({key: fitted.cross_validate(folds, refit=False) for key, fitted in fits.items()})
    with torch.no_grad():
        predictions = {key: fitted.predict(fresh, observation_noise=True) for key, fitted in fits.items()}
        scores = {
            key: torch.distributions.Normal(p.mean, p.stddev).log_prob(truth).mean() for key, p in predictions.items()
        }
    is_right = bool(scores[ranking.best] > scores[not ranking.best])
    return not ranking.ties and not is_right, not ranking.ties and is_right


def tuned_or_not(name: str) -> tuple[bool, bool]:
    """One model is fine-tuned on the folds that rank both. A step in the function gives it something to gain."""

    def draw(x: torch.Tensor) -> torch.Tensor:
        return torch.sin(4 * x[:, 1]) + (x[:, 2] > 0.5) + 0.2 * torch.randn(len(x))

    x, folds = design(name, 100, 5)
    y = draw(x)
    fresh = torch.rand(1000, 5)
    fits = {tuned: fit(model_of(x, y, True), folds if tuned else None, starts=1) for tuned in (True, False)}
    return judged(fits, folds, fresh, draw(fresh))


def ard_or_not(name: str, n: int, d: int, noise: float, frequency: float, repeats: int = 1) -> tuple[bool, bool]:
    """With ``repeats``, each input is read so many times. Its readings share their fold and most of their noise."""

    def draw(x: torch.Tensor) -> torch.Tensor:
        return torch.sin(frequency * x[:, 1]) + x[:, 2] + noise * torch.randn(len(x))

    x, folds = design(name, n, d)
    y = draw(x)
    fresh = torch.rand(1000, d)
    truth = draw(fresh)
    if repeats > 1:
        place = torch.arange(n).repeat_interleave(repeats)
        x, y, truth = x[place], y[place] + 0.1 * torch.randn(len(place)), truth + 0.1 * torch.randn(1000)
        by_name = {"blocks": Folds.blocks(x[:, :2], 0.25), "forecasts": Folds.forecasts(place, 2, k=12)}
        folds = by_name.get(name) or Folds.groups(place, 10 if name == "random" else None)
    fits = {ard: fit(model_of(x, y, ard), starts=1, progress=False) for ard in (True, False)}
    return judged(fits, folds, fresh, truth)


def eight_equal(name: str) -> tuple[bool, bool]:
    """Each model reads the inputs through its own sensor, and all sensors are alike."""
    x, folds = design(name, 100)
    y = field(x) + 0.2 * torch.randn(100)
    results = {}
    for sensor in range(8):
        model = model_of(x + 0.03 * torch.randn_like(x), y)
        model.initialize(**{"covar_module.base_kernel.lengthscale": 0.4, "likelihood.noise": 0.06})
        results[sensor] = cross_validate(model, folds)
    return len(compare(results).ties) < 7, False


def rankings() -> None:
    contests = {
        "15 lengthscales or one, 50 noisy rows": lambda name: ard_or_not(name, 50, 15, 0.5, 3),
        "10 lengthscales or one, 100 noisy rows": lambda name: ard_or_not(name, 100, 10, 0.5, 3),
        "10 lengthscales or one, 50 noisy sites of 4 rows": lambda name: ard_or_not(name, 50, 10, 0.5, 3, 4),
        "8 lengthscales or one, 100 rows with little noise": lambda name: ard_or_not(name, 100, 8, 0.1, 6),
        "tuned on these folds or not": tuned_or_not,
        "eight equal models": eight_equal,
    }
    print(f'\nShares of {RANKED} draws in which "clearly better" is wrong by fresh data, and in which it is right.\n')
    header("Models", *DESIGNS, "Wrong in all", "Target: 6%")
    for title, contest in contests.items():
        shares = [torch.tensor([contest(name) for _ in range(RANKED)]).double().mean(0) for name in DESIGNS]
        wrong = torch.stack(shares)[:, 0]
        row(
            title,
            *(f"{own[0]:.0%}, {own[1]:.0%}" for own in shares),
            f"{wrong.mean():.1%}",
            verdict(wrong.max() <= 0.06),
        )


def run(options: Namespace) -> None:
    """The problems are small, so they stay on the CPU."""
    warnings.simplefilter("ignore")
    for part in (healthy, weak, sick, sick_in_groups, lines, rankings):
        torch.manual_seed(SEED)
        part()
