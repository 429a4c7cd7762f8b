"""Members that spaces were released with, and that the package itself no longer uses."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from torch import Tensor

import invariant_gp as igp


class ReleasedMembers:
    """The earlier names of every space. Each forwards to what has replaced it."""

    holds_host: bool

    @property
    def builds_atoms(self) -> bool:
        """Whether a point stands for a structure."""
        return self._derives_from("AtomicSpace")

    @property
    def is_flexible(self) -> bool:
        """Whether a point is the position of every atom."""
        return self._derives_from("FlexibleSpace")

    @property
    def diffuses(self) -> bool:
        """Whether the site is that of a guest or a vacancy, which travels by hops."""
        return self._derives_from("GuestSpace") or self._derives_from("SiteSpace")

    @property
    def is_rigid(self) -> bool:
        """The same as `holds_host`."""
        return self.holds_host

    def cheap_model(self, baseline: object, **options: object) -> Any:
        """A baseline that is a model as it is; a calculator or function, learned."""
        return igp.Optimizer(self, baseline=baseline, **options).baseline  # type: ignore[arg-type]

    def _derives_from(self, name: str) -> bool:
        # By name, since those classes are built on this one.
        return any(base.__name__ == name for base in type(self).__mro__)


class ReleasedFlexibleMembers:
    """The earlier names of the spaces in which every atom moves."""

    table: Callable[..., pd.DataFrame]
    _warn_if_broken: Callable[..., None]

    def site_table(self, x: Tensor) -> pd.DataFrame:
        """The same as `table`."""
        return self.table(x)

    def warn_if_broken(self, x: Tensor) -> None:
        """Warn if a molecule has come apart at an encoded point `3N`."""
        self._warn_if_broken(x)
