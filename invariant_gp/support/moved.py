"""Keeps the old names of modules that have moved since their release importable."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

ROOT = "invariant_gp."
# (old prefix, new prefix): the modules that moved from one to the other and kept their last name.
MOVED_BY_PREFIX = {
    ("_", "support."): "arrays caches files isolation jobs numbers progress",
    ("symmetry.", "structures."): "cif poscar",
    ("optimization.", "spaces."): "climbing evaluations parameters space",
    ("optimization.", "landscapes."): "grids hops landscape percolation stationary",
    ("optimization.", "search."): "acquisition checks convergence exploration optimizer "
    "proposals result surrogates",
    ("optimization.", "running."): "journal",
    ("atoms.", "spaces.atoms."): "adsorption calculation crystal guests hosts interstitial "
    "molecules sliding space stacking",
    ("spaces.", "optimize."): "climbing evaluations parameters space",
    ("spaces.atoms.", "atomistic.spaces."): "adsorption calculation crystal guests hosts "
    "interstitial molecules sliding space stacking",
    ("spaces.atoms.flexible.", "atomistic.spaces.flexible."): "cell fault guest hop limits "
    "matching sites space trials vacancy",
    ("search.", "optimize."): "acquisition optimizer record result",
    ("search.", "optimize.goals."): "checks choice convergence exploration minimum proposals "
    "surrogates",
    ("search.flexible.", "atomistic.goals."): "barriers faults phases relaxation",
    ("landscapes.", "optimize.landscapes."): "grids hops landscape rigid stationary",
    ("landscapes.", "atomistic.landscapes."): "descents relaxed saddles strings",
    ("running.", "optimize.running."): "journal loop searches stores table",
    ("running.", "atomistic.folders."): "campaign commands glance problems settings",
    ("codes.", "atomistic.codes."): "convergence espresso folders incar inputs outputs parsers "
    "signs templates",
    ("representations.", "atomistic.potential."): "environments soap",
    ("models.atomic.", "atomistic.potential."): "mean model",
    ("models.bands.", "bands."): "columns empty_lattice model",
    ("models.inference.", "models.group_finding."): "candidates evidence search",
}
MOVED = {
    old + name: new + name
    for (old, new), names in MOVED_BY_PREFIX.items()
    for name in names.split()
} | {
    "symmetry.structures": "structures.conversion",
    "optimization.loop": "running.searches",
    "optimization.search": "running.loop",
    "optimization.baselines": "search.optimizer",
    "search.flexible.result": "search.result",
    "io.outputs": "codes.folders",
    "cli.campaign": "running.campaign",
    "models.inference.diagnostics": "models.diagnostics",
    "models.training.diagnostics": "models.diagnostics",
    "models.fourier_training": "models.training.fourier",
    "models.series": "models.fourier.fantasies",
    "models.statistics": "models.fourier.statistics",
    "models.validation": "scoring",
    "representations.strained": "atomistic.potential.cells",
    "atomistic.potential.strained": "atomistic.potential.cells",
    "optimize.evaluator": "optimize.search_space",
    "atomistic.spaces.evaluator": "atomistic.spaces.space",
    "models.atomic": "atomistic.potential",
    "models.training.atomic": "atomistic.potential.training",
    "kernels.environment": "atomistic.potential.kernel",
    "structures.results": "atomistic.results",
    "landscapes.solids": "io.solids",
    "landscapes.percolation": "symmetry.percolation",
    "search.goals": "optimize.goals.base",
    "search.refinement": "atomistic.goals.refinement",
    "search.flexible.base": "atomistic.goals.flexible",
}
MOVED |= {
    f"cli.{name}_command": f"cli.commands.{name}"
    for name in ("fit", "info", "predict", "report", "sample", "search", "suggest")
}
# Packages that no longer exist, but must import so that the old names of their modules do.
REMOVED_PACKAGES = [
    "optimization",
    "atoms",
    "spaces",
    "spaces.atoms",
    "spaces.atoms.flexible",
    "search",
]
REMOVED_PACKAGES += [
    "search.flexible",
    "landscapes",
    "running",
    "codes",
    "models.bands",
    "models.inference",
]


class MovedModules(MetaPathFinder, Loader):
    """An import hook that resolves an old name to the moved module, and loads it only then."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        old = name.removeprefix(ROOT)
        if name.startswith(ROOT) and (old in MOVED or old in REMOVED_PACKAGES):
            return ModuleSpec(name, self, is_package=old in REMOVED_PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix(ROOT)):
            sys.modules[module.__name__] = import_module(ROOT + new)
        else:
            vars(module)["__getattr__"] = partial(moved_attribute, module.__name__)


def moved_attribute(package: str, name: str) -> ModuleType:
    """A package's `__getattr__`, so that `igp.search.result` works without an import."""
    old = f"{package}.{name}".removeprefix(ROOT)
    if old not in MOVED and old not in REMOVED_PACKAGES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(ROOT + old)
