"""Modules that were released under other names, which still import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ROOT = "invariant_gp."
SAME_NAMES = {
    ("_", "support."): "arrays caches files isolation jobs numbers progress",
    ("symmetry.", "structures."): "cif poscar",
    ("optimization.", "spaces."): "climbing evaluations parameters space",
    ("optimization.", "landscapes."): "grids hops landscape percolation stationary",
    ("optimization.", "search."): "acquisition checks convergence exploration optimizer "
    "proposals result surrogates",
    ("optimization.", "running."): "journal",
    ("atoms.", "spaces.atoms."): "adsorption calculation crystal guests hosts interstitial "
    "molecules sliding space stacking",
}
MOVED = {
    old + name: new + name for (old, new), names in SAME_NAMES.items() for name in names.split()
} | {
    "symmetry.structures": "structures.conversion",
    "optimization.loop": "running.searches",
    "optimization.search": "running.loop",
    "optimization.baselines": "search.optimizer",
    "search.flexible.result": "search.result",
    "io.outputs": "codes.folders",
    "cli.campaign": "running.campaign",
    "models.diagnostics": "models.inference.diagnostics",
    "models.training.diagnostics": "models.inference.diagnostics",
    "models.fourier_training": "models.training.fourier",
    "models.series": "models.fourier.fantasies",
    "models.statistics": "models.fourier.statistics",
    "models.validation": "scoring",
}
MOVED |= {
    f"cli.{name}_command": f"cli.commands.{name}"
    for name in ("fit", "info", "predict", "report", "sample", "search", "suggest")
}
DISSOLVED = ("optimization", "atoms")


class MovedModules(MetaPathFinder, Loader):
    """Gives the module itself for its old name, and loads nothing until it is asked."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        old = name.removeprefix(ROOT)
        if name.startswith(ROOT) and old in (*MOVED, *DISSOLVED):
            return ModuleSpec(name, self, is_package=old in DISSOLVED)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.removeprefix(ROOT)):
            sys.modules[module.__name__] = import_module(ROOT + new)
