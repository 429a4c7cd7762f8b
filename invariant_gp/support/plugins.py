"""The applications' modules, which the toolkit and the optimiser load by name when needed."""

from importlib import import_module
from types import ModuleType

MODULES: dict[str, str] = {}  # the package's `__init__` lists them


def load(name: str) -> ModuleType:
    """The module that was registered under a name."""
    return import_module(MODULES[name], "invariant_gp")
