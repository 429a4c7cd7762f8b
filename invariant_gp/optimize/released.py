"""Properties of spaces that are kept only for code written against earlier releases.

The package uses none of the five. It does use `holds_host`, which `SearchSpace` defines and which
is declared here only so that `is_rigid` can read it.
"""

from typing import Any


class ReleasedMembers:
    """A mixin of `Space` with its earlier property names, each computed from what replaced it."""

    holds_host: bool

    @property
    def builds_atoms(self) -> bool:
        """Whether a point stands for a structure."""
        return self._derives_from("AtomicSpace")

    @property
    def is_flexible(self) -> bool:
        """Whether a point is the position of every atom."""
        return self._derives_from("PotentialSpace")

    @property
    def diffuses(self) -> bool:
        """Whether the site is that of a guest or a vacancy, which travels by hops."""
        return self._derives_from("GuestSpace") or self._derives_from("SiteSpace")

    @property
    def is_rigid(self) -> bool:
        """Whether host atoms stay fixed although they would relax. An alias of `holds_host`."""
        return self.holds_host

    @property
    def evaluator(self) -> Any:
        """The space itself, which evaluates its points."""
        return self

    def _derives_from(self, name: str) -> bool:
        # Classes are compared by name: they derive from this one, so importing them is circular.
        return any(base.__name__ == name for base in type(self).__mro__)
