"""Times beside peers, in float64. Nothing else should run meanwhile."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import torch
from ase.build import fcc211
from ase.calculators.emt import EMT
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import ndimage

import invariant_gp as igp
from benchmarks import peers
from benchmarks.common import QUICK, ROOT, apart, peak_memory, publish, real_field, timed
from invariant_gp.models.training import quiet_numerics
from invariant_gp.support.arrays import grid_nodes
from invariant_gp.symmetry.symbols import standard_group

CUBIC = igp.space_group("Pm-3m")
RUN_AND_LIST_MODULES = """
import sys
from invariant_gp.cli import main
try:
    main()
finally:
    print(*(name for name, module in sys.modules.items() if vars(module).get("__spec__")))
"""
# It leaves at once, since Python's shutdown is no part of the start-up.
IMPORT_MODULES = "import os, sys; list(map(__import__, sys.argv[1:])); os._exit(0)"


def row(work, ours, peer=None):
    if peer is None:
        return [work, "", f"{ours:.3g} s", ""]
    ratio = f"{peer / ours:.0f} times faster" if peer > 5 * ours else f"{ours / peer:.2f}"
    return [work, ratio, f"{ours:.3g} s", f"{peer:.3g} s"]


def silicon_points(count):
    """Scattered values of a real field: a spline through silicon's density, with no noise."""
    field = igp.read_field(ROOT / "data" / "silicon.cube")
    x = torch.rand(count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    nodes = (x * torch.tensor(field.values.shape)).T.numpy()
    y = ndimage.map_coordinates(field.values.numpy(), nodes, order=5, mode="grid-wrap")
    return x, torch.tensor(y), field.group


def kernel_matrices():
    def work(kernel):
        # New points each time, so that nothing is remembered.
        return lambda: kernel(torch.rand(1000, 3, dtype=torch.float64)).to_dense().sum().backward()

    kernels = [igp.OrbifoldKernel(CUBIC), igp.SpectralKernel(CUBIC), MaternKernel().double()]
    orbifold, spectral, plain = timed(*map(work, kernels), repeats=41)
    yield row("Kernel matrix and backward, orbifold, to `MaternKernel`", orbifold, plain)
    yield row("The same, spectral", spectral, plain)


def encodings():
    """10,000 atoms of all groups; the peer has as many plane waves as they have on average."""
    numbers = 1 + torch.arange(10_000) % 230
    cells = torch.stack([4 * standard_group(n).cell.float() for n in range(1, 231)])[numbers - 1]
    x, encoding = torch.rand(10_000, 3, requires_grad=True), igp.GroupEncoding(64)
    count = np.mean(
        [(igp.FourierBasis(standard_group(n), 65).owners > 0).sum() for n in range(1, 231)]
    )
    waves, cells = torch.randn(3, round(count)), cells.requires_grad_()
    upstream = torch.randn(10_000, 64), torch.randn(10_000, round(count))
    times = timed(
        lambda: encoding(x, numbers, cells).backward(upstream[0]),
        lambda: torch.sin(x @ waves).backward(upstream[1]),
        repeats=15,
    )
    yield row(f"`GroupEncoding(64)` and backward, to {round(count)} plain sines", *times)


def stock_fit(x, y):
    model = SingleTaskGP(x, y[:, None])
    with quiet_numerics():
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def small_fits():
    x, y, group = silicon_points(200)
    times = timed(lambda: igp.fit(x, y, group), lambda: stock_fit(x, y), repeats=3)
    yield row("`fit` on 200, to `SingleTaskGP`", *times)


def large_fit(count):
    x, y, group = silicon_points(count)
    (seconds,) = timed(lambda: igp.fit(x, y, group), repeats=1)
    return seconds, peak_memory()


def large_fits():
    ((million, memory),) = apart(large_fit, [1_000_000])
    x, y, group = silicon_points(2000)
    ours, peer = timed(lambda: igp.fit(x, y, group), lambda: stock_fit(x, y), repeats=1)
    yield row("`fit` on 2,000, to `SingleTaskGP`", ours, peer)
    yield row(f"`fit` on 1,000,000 ({memory:.1f} GiB), to the same on 2,000", million, peer)
    whole = real_field("EMD-3001_P21.map")
    (seconds,) = timed(lambda: igp.fit(whole.X, whole.Y, whole.group), repeats=1)
    yield row("`fit` on all 34,560 of EMD-3001, to the same", seconds, peer)


def samples():
    x, y, group = silicon_points(1_000_000)
    model, nodes = igp.fit(x[:200], y[:200], group), grid_nodes((128,) * 3)
    # BoTorch's own paths of the same model, on a fiftieth of the points.
    paths = draw_matheron_paths(
        model, torch.Size([1]), partial(draw_kernel_feature_paths, num_features=2048)
    )
    with torch.no_grad():
        (each,) = np.divide(
            timed(lambda: [paths(c) for c in x[:20_000].split(512)], repeats=1), 20_000
        )
    finite_rank = igp.fit(x[:5000], y[:5000], group, kernel="spectral")
    cases = {
        "on a 128³ grid": (igp.sample_posterior(model), nodes),
        "at 1,000,000 points": (igp.sample_posterior(model), x),
        "there, with `tolerance=1e-3`": (igp.sample_posterior(model, tolerance=1e-3), x),
        "there, of a `FourierGP`": (igp.sample_posterior(finite_rank), x),
    }
    for where, (draw, points) in cases.items():
        (seconds,) = timed(partial(draw, points), repeats=1)
        yield row(f"A posterior sample {where}, to BoTorch's path", seconds, each * len(points))


def suggestion(repeats):
    """Seconds for a suggestion after 20 calculations with forces, ours and stock's; and memory."""
    small = igp.Adsorption(fcc211("Cu", (3, 3, 4), vacuum=8), "O")
    space = igp.Adsorption(small.host.repeat((*repeats, 1)), "O")
    job, x = small.job(EMT(), parallel=False), small.likely(2048, 0)[:20]
    found = [small.interpret(small.decode(p), job(small.atoms(small.decode(p)))) for p in x]

    def ours():
        optimizer = igp.Optimizer(space)
        for e in found:  # the same Cartesian points, in the larger cell's coordinates
            optimizer.record(e._replace(point=e.point / [*repeats, 1], atoms=None))
        optimizer.ask()

    cube, values = small._to_cube(x), [e.value for e in found]
    return *timed(ours, lambda: peers.suggest(None, cube, values)), peak_memory()


def suggestions():
    (ours, stock, _), (large, _, memory) = apart(suggestion, [(1, 1), (4, 4)])
    yield row("A rigid suggestion after 20 with forces, to stock BoTorch at 20", ours, stock)
    yield row(f"The same with 577 atoms ({memory:.1f} GiB), to 37", large, ours)


def start_ups():
    """Each short command against a bare import of GPyTorch, in fresh processes.

    A command's start-up is the time to import every module that it loads, early or late.
    """
    field = ROOT / "data" / "silicon.cube"
    commands = {
        "sample p4gm -o s.png": "sample p4gm -o s.png",
        "info silicon.cube": f"info {field}",
        "fit silicon.cube --points 200": f"fit {field} --points 200 -o si.igp",
        "predict si.igp --grid 24 -o si.cube": "predict si.igp --grid 24 -o si.cube",
    }
    with tempfile.TemporaryDirectory() as folder:
        # As after `pip install`, each module is compiled only once.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}

        def python(code, *arguments):
            command = [sys.executable, "-c", code, *arguments]
            options = {"capture_output": True, "check": True, "text": True}
            return subprocess.run(command, cwd=folder, env=environment, **options).stdout

        for name, command in commands.items():
            modules = python(RUN_AND_LIST_MODULES, *command.split()).splitlines()[-1].split()
            bare, imports, whole = timed(
                partial(python, IMPORT_MODULES, "gpytorch"),
                partial(python, IMPORT_MODULES, *modules),
                partial(python, RUN_AND_LIST_MODULES, *command.split()),
                summary=min,  # other load on the machine only ever adds time
            )
            seconds = [f"{imports - bare:+.1f} s", *(f"{t:.1f} s" for t in (imports, bare, whole))]
            yield [f"`{name}`", *seconds]


def main():
    warnings.simplefilter("ignore")
    header = ["Command", "Start-up over GPyTorch's", "Start-up", "`import gpytorch`", "Whole run"]
    publish("start-up", header, list(start_ups()))
    parts = [kernel_matrices, encodings, small_fits]
    parts += [] if QUICK else [large_fits, samples, suggestions]
    publish("speed", ["Work", "Ratio", "Ours", "Peer"], [line for part in parts for line in part()])


if __name__ == "__main__":
    main()
