"""Properties of crystals, with a loss, a limit or a front: against stock BoTorch."""

import time
from functools import partial

import numpy as np
import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    DominatedPartitioning,
    FastNondominatedPartitioning,
)
from gpytorch.mlls import ExactMarginalLogLikelihood

import invariant_gp as igp
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.property_problems import HELD_OUT, PROBLEMS, REGRESSIONS, SPACES

SEEDS, TRAINING, TESTS = 5, 30, 100
FORMS = "scalar", "composite"


def tensors(measured):
    """A list of dicts as a dict of stacked tensors."""
    return {name: torch.tensor(np.array([row[name] for row in measured])) for name in measured[0]}


def excess(problem, properties):
    """The benchmark's limits are upper ones."""
    return [
        properties[name] - high for name, (_, high) in problem.options.get("limits", {}).items()
    ]


def curve(problem, measured):
    """The least loss within the limits after each call; for a front, minus its hypervolume."""
    properties = tensors(measured)
    if names := problem.options.get("pareto"):
        gains = torch.stack([properties[name] for name in names], 1)
        boxes = (DominatedPartitioning(0 * gains[0], gains[: n + 1]) for n in range(len(gains)))
        return [-float(box.compute_hypervolume()) for box in boxes]
    losses = problem.options["loss"](properties)
    for amounts in excess(problem, properties):
        losses = losses.where(amounts <= 0, 1e9)
    return losses.cummin(0).values.tolist()


def ours(name, seed):
    problem, measured = PROBLEMS[name](), []

    def measure(atoms):
        measured.append(problem.measure(atoms))
        return measured[-1]

    started = time.process_time()
    igp.minimize(measure, problem.space, problem.budget, seed, progress=False, **problem.options)
    return curve(problem, measured), time.process_time() - started


def trained(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def stock_acquisition(problem, form, X, properties):
    """On a model of the loss and the limited properties; or of every property that matters."""
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    if names := problem.options.get("pareto"):
        Y = torch.stack([properties[name] for name in names], 1)
        boxes = FastNondominatedPartitioning(0 * Y[0], Y)
        return qLogExpectedHypervolumeImprovement(trained(X, Y), 0 * Y[0], boxes, sampler)
    loss, losses = problem.options["loss"], problem.options["loss"](properties)
    limited = {name: properties[name] for name in problem.options.get("limits", {})}
    outputs = {
        name: values for name, values in properties.items() if name not in ("forces", "stress")
    }
    if form == "scalar":
        outputs, loss = limited | {"loss": losses}, lambda named: named["loss"]
    sizes = [values[0].numel() for values in outputs.values()]

    def named(samples):
        parts = zip(outputs.items(), samples.split(sizes, -1), strict=True)
        return {name: part if like.ndim > 1 else part[..., 0] for (name, like), part in parts}

    is_within = torch.stack([0 * losses, *excess(problem, properties)]).amax(0) <= 0
    best = losses[is_within].min() if is_within.any() else losses.max()
    return qLogExpectedImprovement(
        trained(X, torch.column_stack(list(outputs.values()))),
        -best,
        sampler,
        GenericMCObjective(lambda samples, X=None: -loss(named(samples))),
        constraints=[lambda samples: excess(problem, named(samples))[0]] if limited else None,
    )


def stock(name, seed, form):
    """`SingleTaskGP` and log expected improvement, from as many first points, with no collision."""
    problem, started = PROBLEMS[name](), time.process_time()
    space, (low, high) = problem.space, problem.space.bounds
    torch.manual_seed(seed)

    def measure(unit):
        return problem.measure(space.atoms(space.decode(low + unit * (high - low))))

    pool = (space.clear_sample(512, seed) - low) / (high - low)
    X = torch.cat([(space.starts - low) / (high - low), pool])[: space.dim + 2]
    measured, cube = (
        list(map(measure, X)),
        torch.tensor([[0.0], [1.0]]).double().expand(2, space.dim),
    )
    while len(X) < problem.budget:
        score = stock_acquisition(problem, form, X, tensors(measured))
        peaks = optimize_acqf(
            score,
            cube,
            1,
            6,
            256,
            {"maxiter": 40},
            return_best_only=False,
            retry_on_optimization_warning=False,
        )[0][:, 0]
        candidates = torch.cat([peaks[space.clearance(low + peaks * (high - low)) >= 0], pool])
        with torch.no_grad():
            X = torch.cat([X, candidates[score(candidates[:, None]).argmax()][None]])
        measured.append(measure(X[-1]))
    return curve(problem, measured), time.process_time() - started


def errors(name, seed):
    """The RMSE over the spread from 30 structures: ours, and stock BoTorch's."""
    space, measure = SPACES[REGRESSIONS[name][0]](), REGRESSIONS[name][1]
    x = space.clear_sample(8 * (TRAINING + TESTS), seed)[: TRAINING + TESTS]
    y = torch.tensor([measure(space.atoms(space.decode(point))) for point in x])
    unit = (x - space.bounds[0]) / space.bounds.diff(dim=0)
    own = igp.fit(x[:TRAINING], y[:TRAINING], space, energy=False).predict(x[TRAINING:])[0]
    peer = trained(unit[:TRAINING], y[:TRAINING, None]).posterior(unit[TRAINING:]).mean[:, 0]
    return [float((mean - y[TRAINING:]).square().mean().sqrt() / y.std()) for mean in (own, peer)]


def compute(quick):
    for seed in range(1 if quick else SEEDS):
        for name in chosen(REGRESSIONS, quick):
            kept("properties", name, seed, compute=partial(errors, name, seed))
        for name in chosen(PROBLEMS, quick):
            kept("properties", name, "ours", seed, compute=partial(ours, name, seed))
            for form in forms_of(name):
                kept("properties", name, form, seed, compute=partial(stock, name, seed, form))


def forms_of(name):
    """The two forms are the same where the loss is one property, and for a front."""
    return FORMS if any(word in name for word in ("pattern", "intensities", "given")) else FORMS[:1]


def runs_of(*key):
    return [run for seed in range(SEEDS) if (run := kept("properties", *key, seed))]


def report():
    rows, gains = [], {}
    for name in PROBLEMS:
        runs = [runs_of(name, method) for method in ("ours", *forms_of(name))]
        if not (seeds := min(map(len, runs))):
            continue
        medians = [[np.median(part, 0) for part in zip(*r[:seeds], strict=True)] for r in runs]
        (own, own_time), (peer, peer_time) = medians[0], min(medians[1:], key=lambda m: m[0][-1])
        common = max(own[-1], peer[-1])
        calls = [1 + int(np.argmax(values <= common)) for values in (own, peer)]
        gains[name] = calls[1] / calls[0]
        ends = [f"{own[-1]:.3g}", f"{peer[-1]:.3g}", "{} against {}".format(*calls)]
        label = name + "*" * (name in HELD_OUT)
        rows.append(
            [label, PROBLEMS[name]().space.dim, seeds, *ends, f"{own_time / peer_time:.1f}"]
        )
    header = ["Problem", "Parameters", "Seeds", "Ours", "BoTorch", "Calls to one value", "Time"]
    publish(
        "properties", header, [*rows, gain_row(gains, HELD_OUT, len(header), "the better peer")]
    )
    found = {name: np.median(runs, 0) for name in REGRESSIONS if (runs := runs_of(name))}
    rows = [[name, f"{own:.2f}", f"{peer:.2f}"] for name, (own, peer) in found.items()]
    publish("regressions", ["RMSE over the spread", "Ours", "BoTorch"], rows)


if __name__ == "__main__":
    main(compute, report)
