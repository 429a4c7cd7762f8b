"""Times beside peers, in float64. Nothing else should run meanwhile."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from invariantkernels import InvariantKernel

import invariant_gp as igp
from benchmarks import peers
from benchmarks.common import ROOT, publish, timed
from benchmarks.problems import PROBLEMS
from invariant_gp._arrays import grid_nodes
from invariant_gp.models.training import log_posterior, quiet_numerics

CUBIC = igp.space_group("Pm-3m")


def row(work, target, ours, peer, speedup=False):
    ratio = f"{peer / ours:.0f} times faster" if speedup else f"{ours / peer:.2f}"
    print(work, ratio, flush=True)
    return [work, target, ratio, f"{ours:.3g} s", f"{peer:.3g} s"]


def silicon_points(count):
    """Scattered values of a Fourier series of silicon's density, with 1% noise."""
    field = igp.read_field(ROOT / "data" / "silicon.cube")
    basis = igp.FourierBasis(field.group, 100)
    x = torch.rand(count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = basis(x, igp.fourier_transform(basis, field.values)[:, None])[:, 0]
    return x, y + 0.01 * y.std() * torch.randn_like(y), field.group


def kernel_matrices():
    def work(kernel):
        # New points each time, so that nothing is remembered.
        return lambda: kernel(torch.rand(1000, 3, dtype=torch.float64)).to_dense().sum().backward()

    def images(x):
        return x[..., None, :, :] @ CUBIC.rotations.mT

    kernels = [igp.OrbifoldKernel(CUBIC), igp.SpectralKernel(CUBIC), MaternKernel().double()]
    orbifold, spectral, plain = timed(*map(work, kernels), repeats=21)
    (averaged,) = timed(work(InvariantKernel(MaternKernel(), images, is_isotropic=True).double()))
    for name, ours in (("orbifold", orbifold), ("spectral", spectral)):
        work_name = f"Kernel matrix and backward, {name}"
        yield row(f"{work_name}, to `MaternKernel`", "at most 1.5", ours, plain)
        yield row(f"{work_name}, to `invariantkernels`", "30 times faster", ours, averaged, True)


def training_steps():
    for count in (200, 500, 1000, 2000):
        x, y, group = silicon_points(count)
        ours, stock = igp.InvariantGP(x, y, group), SingleTaskGP(x, y[:, None])
        mll = ExactMarginalLogLikelihood(stock.likelihood, stock)
        times = timed(
            lambda m=ours: log_posterior(m).backward(),
            lambda m=stock, f=mll: f(m(*m.train_inputs), m.train_targets).backward(),
            repeats=20_000 // count + 1,
        )
        yield row(f"Training step, n = {count:,}, to `SingleTaskGP`", "at most 1.2", *times)


def large_fit(count):
    x, y, group = silicon_points(count)
    (seconds,) = timed(lambda: igp.fit(x, y, group), repeats=1)
    return seconds, peak_memory()


def large_fits():
    (tenth, _), (million, memory) = apart(large_fit, [100_000, 1_000_000])
    x, y, _ = silicon_points(2000)

    def stock():
        model = SingleTaskGP(x, y[:, None])
        with quiet_numerics():
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    yield row(
        "`fit` on 1,000,000, to `SingleTaskGP` on 2,000",
        "at most 1",
        million,
        *timed(stock, repeats=1),
    )
    yield row("`fit` on 1,000,000, to `fit` on 100,000", "at most 12", million, tenth)
    yield [
        "`fit` on 1,000,000: peak memory of the process",
        "under 2 GiB",
        f"{memory:.2f} GiB",
        "",
        "",
    ]


def grid_means():
    x, y, group = silicon_points(100_000)
    fourier, nodes = igp.fit(x, y, group), grid_nodes((128,) * 3)
    stock = SingleTaskGP(x[:1000], y[:1000, None]).eval()

    @torch.no_grad()
    def dense_mean():
        # Faster than its `posterior`, which would work out the variance too.
        weights = stock.prediction_strategy.mean_cache
        for chunk in nodes.split(512):
            stock.covar_module.forward(chunk, x[:1000]) @ weights

    stock.posterior(x[:1])
    times = timed(lambda: fourier.mean_on_grid((128,) * 3)) + timed(dense_mean, repeats=1)
    yield row("Mean on a 128³ grid, to a dense GP of 1,000 points", "50 times faster", *times, True)


EVALUATORS = {
    "`predict`, finite rank": lambda x, y, group: igp.fit(x, y, group).predict,
    "`predict`, dense on 200": lambda x, y, group: igp.fit(x[:200], y[:200], group).predict,
    "A prior sample": lambda x, y, group: igp.sample_prior(group),
    "A posterior sample": lambda x, y, group: igp.sample_posterior(
        igp.fit(x[:200], y[:200], group)
    ),
}


def large_evaluation(name):
    evaluate = EVALUATORS[name](*silicon_points(100_000))
    points = torch.rand(1_000_000, 3, dtype=torch.float64)
    evaluate(points[:10_000])  # fills the caches
    times = timed(lambda: evaluate(points), lambda: evaluate(points[:100_000]), repeats=1)
    return times, peak_memory()


def large_evaluations():
    for name, (times, memory) in zip(EVALUATORS, apart(large_evaluation, EVALUATORS), strict=True):
        yield row(f"{name}, at 1,000,000 points to 100,000 ({memory:.1f} GiB)", "about 10", *times)


def apart(function, arguments):
    """Make each call in a process of its own, so that `peak_memory` is that call's."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(function, arguments))


def peak_memory():
    """The most memory that this process has held, in GiB. This needs Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def suggestions():
    space, objective = PROBLEMS["O on Pt(111), with height"]()
    totals = [0.0, 0.0]
    for seed in range(10):
        x = space.sample(50, seed)
        values, optimizer = (
            [objective(point.numpy()) for point in x],
            igp.Optimizer(space, seed=seed),
        )
        for point, value in zip(x, values, strict=True):
            optimizer.tell(space.decode(point), value)
        cube = (x - x.amin(0)) / (x.amax(0) - x.amin(0))
        times = timed(optimizer.ask, lambda c=cube, v=values: peers.suggest(None, c, v), repeats=1)
        totals = [total + seconds / 10 for total, seconds in zip(totals, times, strict=True)]
    yield row("A suggestion at 50 observations, to stock BoTorch", "at most 1.5", *totals)


def main():
    parts = kernel_matrices, training_steps, large_fits, grid_means, large_evaluations, suggestions
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="botorch|linear_operator")
        rows = [line for part in parts for line in part()]
    publish("speed", ["Work", "Target", "Measured ratio", "Ours", "Peer"], rows)


if __name__ == "__main__":
    main()
