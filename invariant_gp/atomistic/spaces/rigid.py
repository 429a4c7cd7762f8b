"""A few parameters that place a fixed set of atoms."""

import inspect
import logging
from abc import abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from torch import Tensor

from invariant_gp.atomistic.results import results_of
from invariant_gp.atomistic.spaces.template import STRUCTURE_TOLERANCE, TemplateSpace
from invariant_gp.kernels.pair import PairKernel
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.space import Point, Space
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.poscar import with_columns_merged

COLLISION_DISTANCE = 0.7  # bond lengths; a point with a nearer pair of atoms is never proposed
COLLISION_MARGIN = 0.02  # bond lengths; keeps the optimum of the acquisition clear of a collision
LIKELY_SHARE = 0.02  # the share of a sample, lowest in prior energy, that `likely` returns
OVERSAMPLING = 8  # draws per wanted point, since atoms collide at most points of a space
# In eV/Å. A larger force on a free atom of a rigid host gives a warning that the host should relax.
# It is twice the default `fmax`, the largest force on a relaxed structure.
MAX_HOST_FORCE = 0.1

logger = logging.getLogger("invariant_gp")


class RigidSpace(TemplateSpace, Space):
    """The base of `Adsorption`, `Interstitial`, `CrystalParameters` and `Stacking`.

    Attributes:
        pairs: The interatomic distances that the model sees, for `PairKernel`.
        relax: Whether the free atoms relax at each point.
    """

    pairs: PairFeatures
    relax = is_group_supplied = False

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]  # of the constructor
    _flexible_form: type  # what `flexible=True` builds instead
    _closest = COLLISION_DISTANCE

    def __new__(cls, *args: Any, flexible: bool = False, **options: Any) -> Any:
        """With `flexible=True`, give the space of another class, in which every atom moves."""
        if flexible and options.get("relax"):
            raise ValueError(
                "Give either flexible=True, which relaxes on the model between single-point "
                "calculations, or relax=True, which relaxes each point with the calculator."
            )
        if flexible and "_flexible_form" not in vars(cls):
            raise TypeError(f"flexible=True ignores the subclass {cls.__name__}. Use its base.")
        if flexible:
            return cls._flexible_form(*args, **options)
        space = super().__new__(cls)
        space._arguments = args, options
        return space

    @classmethod
    def relaxing(cls, *args: object, **options: object) -> Self:
        """The rigid space that a flexible one is built on. Its group respects the constraints."""
        space = cls.__new__(cls)
        space._is_quiet = True
        space.__init__(*args, **options | {"flexible": False, "relax": True})  # type: ignore[misc]
        return space

    @property
    def energy_unit(self) -> float | None:  # type: ignore[override]
        """The model's unit of energy in eV, such as 1 eV for each atom of a crystal."""
        return self.pairs.energy_unit if self._is_energy else None

    def of_property(self) -> Self:
        """This space, for values that are not energies and may have any unit."""
        if self._pressure or self.relax:
            raise ValueError("energy=False takes no pressure or relax: both need energies.")
        return self._unitless

    @cached_property
    def _unitless(self) -> Self:
        return self._variant(_is_energy=False) if self._is_energy else self

    def _variant(self, **changes: bool) -> Self:
        """A copy of this space, with other assumptions about its values."""
        space = copy(self)
        for cached in ("embedding", "_unitless", "_oriented"):
            vars(space).pop(cached, None)
        vars(space).update(changes)
        return space

    def holding(self) -> list[object]:
        """The constraints that keep a relaxation at its point."""
        raise NotImplementedError

    @property
    def _held(self) -> list[object] | None:
        return self.holding() if self.relax else None

    @abstractmethod
    def _locate(self, atoms: Atoms) -> Tensor:
        """The encoded point of atoms that are in the template's order."""

    @abstractmethod
    def _summary(self) -> str:
        """The words in the space's `repr`."""

    def _announce(self) -> None:
        if self._is_bare:
            self.columns = [column.split("_")[-1] for column in self.columns]
        super()._announce()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary()})"

    @property
    def signature(self) -> dict[str, object]:
        """The settings that a log must match to be resumed."""
        positions, cell = self._geometry(torch.linspace(1.1, 1.4, self.dim).double())
        return super().signature | {
            "the species": self._template.get_chemical_formula(),
            "the magnetic moments": self._template.get_initial_magnetic_moments().tolist(),
            "the structure": torch.cat([positions, cell]).tolist(),
            "relax": self.relax,
            "energy=False": None if self._is_energy else True,
            "the constraints": self._constraint_signature() if self.relax else None,
            "the pressure": [1e3 * self._pressure],
        }

    def earlier_forms(self) -> Iterator[Space]:
        """The space of earlier releases, which merged a POSCAR's species columns of one label."""
        if "species_columns" in self._template.arrays:
            yield self._rebuilt()

    def _rebuilt(self, **changes: Any) -> Self:
        """This space with some arguments changed, and equally labelled POSCAR columns merged."""
        args, options = self._arguments
        arguments = inspect.signature(self.__init__).bind(*args, **options).arguments  # type: ignore[misc]
        host = next(iter(arguments))
        arguments[host] = with_columns_merged(as_atoms(arguments[host]))
        return type(self)(**arguments | changes)

    @property
    def holds_host(self) -> bool:  # type: ignore[override]
        """Whether there is a host that stays as it was given."""
        return not (self.relax or self._varies_cell)

    def warn_about(self, best: Evaluation) -> None:
        """Warn if the forces at the best point show that a rigid host would relax."""
        if self.holds_host and (force := self.host_force(best)) > MAX_HOST_FORCE:
            logger.warning(
                "The host is rigid, and at the best point its free atoms feel forces of up to %.2f "
                "eV/Å. Relaxing them may change the answer: use flexible=True, or --flexible.",
                force,
            )

    def host_force(self, evaluation: Evaluation) -> float:
        """The largest force that a relaxation of the host would follow, in eV/Å; 0 if unknown."""
        atoms = self.structure(evaluation)
        if np.shape(results_of(atoms).get("forces", ())) != (len(atoms), 3):
            return 0.0
        atoms.constraints = [*atoms.constraints, *self.holding()]
        return float(np.linalg.norm(atoms.get_forces(), axis=1).max())

    def clearance(self, x: Tensor, margin: bool = False) -> Tensor:
        """By how many bond lengths the closest pair at `n x D` points avoids a collision."""
        if not len(x):
            return x[:, 0]
        return self.pairs.clearance(x) - self._closest - COLLISION_MARGIN * margin

    def clear_sample(self, count: int, seed: int) -> Tensor:
        """Up to `count` quasi-random encoded points at which no atoms collide."""
        clear = self.encoded([])
        for x in self.sample(OVERSAMPLING * count, seed).split(count):
            if len(clear := torch.cat([clear, x[self.clearance(x) >= 0]])) >= count:
                break
        return clear[:count]

    def likely(self, count: int, seed: int) -> Tensor:
        """The points at which bonds have about their usual lengths."""
        if not self._is_energy:
            return self.clear_sample(count, seed)
        return self.ranked_sample(count, seed)[: 1 + int(LIKELY_SHARE * count)]

    @torch.no_grad()
    def ranked_sample(self, count: int, seed: int) -> Tensor:
        """A `clear_sample`, with the lowest expected energy first."""
        x = self.clear_sample(count, seed)
        return x[self._pair_prior.shift(x).argsort()] if len(x) else x

    @cached_property
    def _pair_prior(self) -> PairKernel:
        return PairKernel(self)

    def _gradient(self, point: Point, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(self._chain_rule_matrix(point))
        return inverse @ self._slopes(self.encode(point), forces, stress)

    def _checked_location(self, atoms: Atoms) -> Tensor:
        x = self._locate(atoms)
        built = self.atoms(self.decode(x))
        periodic = self._template.pbc
        if np.abs(built.cell[periodic] - atoms.cell[periodic]).max() > STRUCTURE_TOLERANCE:
            raise ValueError("The structure is not in this space: its cell differs.")
        gaps = self._misplacement(
            find_mic(atoms.positions - built.positions, atoms.cell, atoms.cell.any(1))[0]
        )
        if gaps.max() > STRUCTURE_TOLERANCE:
            advice = " If the host relaxed, use flexible=True or relax=True."
            hint = advice if self.holds_host else ""
            raise ValueError(
                f"The structure is not in this space: atom {gaps.argmax()} is {gaps.max():.3g} "
                f"angstrom from where the space would put it.{hint}"
            )
        return x

    def _misplacement(self, offsets: np.ndarray) -> np.ndarray:
        """How far each atom is from its place, not counting what a relaxation may change."""
        return np.linalg.norm(offsets, axis=1)

    def _flat_values(self, point: Point, kind: str) -> dict[str, np.ndarray]:
        return super()._flat_values(self.point(point) if isinstance(point, Atoms) else point, kind)


def flexible_form_of(rigid: type[RigidSpace]) -> Callable[[type], type]:
    """Marks the class that `rigid(..., flexible=True)` builds, which counts as a `rigid` too."""

    def register(flexible: Any) -> type:
        rigid._flexible_form, flexible._released_as = flexible, (rigid,)
        flexible._rigid_advice = " Use the same space without flexible=True."
        return rigid.register(flexible)

    return register
