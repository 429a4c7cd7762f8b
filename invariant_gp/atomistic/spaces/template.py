"""A space whose points all have the same atoms, and differ in their positions."""

import hashlib
import logging
from abc import abstractmethod

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from ase.stress import voigt_6_to_full_3x3_stress
from torch import Tensor

from invariant_gp.atomistic.codes.inputs import write_band
from invariant_gp.atomistic.results import reordered, results_of, with_results
from invariant_gp.atomistic.spaces.space import AtomicSpace
from invariant_gp.optimize.evaluations import Point
from invariant_gp.structures.batch import Crystals, open_axes
from invariant_gp.structures.constraints import collective, freedom
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.group import CrystalGroup

# In angstroms. A structure may be this far from its point, since files round the positions.
STRUCTURE_TOLERANCE = 0.02

logger = logging.getLogger("invariant_gp")


class TemplateSpace(AtomicSpace):
    """The base of rigid and flexible spaces: a differentiable map from a point to its atoms.

    Attributes:
        group: The symmetry that was found.
    """

    group: CrystalGroup
    _template: Atoms  # all atoms in their order, with their constraints, moments and tags
    _is_quiet = False
    _write_band = staticmethod(write_band)

    @abstractmethod
    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Cartesian positions `N x 3` and the cell at one encoded point."""

    @abstractmethod
    def _checked_location(self, atoms: Atoms) -> Tensor:
        """The encoded point of atoms that are in the template's order, if this space has them."""

    def _announce(self) -> None:
        if not self._is_quiet:
            logger.warning("%r", self)

    def atoms(self, point: Point) -> Atoms:
        """The structure at a point: new `Atoms`, with the constraints of those that were given."""
        positions, cell = self._geometry(self.encode(point))
        atoms = self._template.copy()
        atoms.cell, atoms.positions = cell.numpy(), positions.numpy()
        return atoms

    def _crystals(self, x: Tensor) -> Crystals:
        if not len(x):
            raise ValueError("x is empty. Give at least one point.")
        template = self._template
        positions, cells = map(torch.stack, zip(*map(self._geometry, x), strict=True))
        cells = cells * torch.tensor(template.pbc[:, None]) + open_axes(template)
        owner = torch.arange(len(x)).repeat_interleave(len(template))
        numbers = torch.tensor(template.numbers).repeat(len(x))
        return Crystals(numbers, positions.flatten(0, 1), cells, owner)

    def misplacement(self, first: Point, second: Point) -> float:
        """The most that an atom or a cell vector differs between two points, in angstroms."""
        a, b = self.atoms(first), self.atoms(second)
        offsets = find_mic(a.positions - b.positions, a.cell, a.cell.any(1))[1]
        return max(offsets.max(), np.abs(a.cell - b.cell).max())

    def _constraint_signature(self) -> str:
        template = self._template
        ties = [type(tie).__name__ + repr(vars(tie)) for tie in collective(template)]
        text = repr((freedom(template).round(3) + 0.0).tolist()) + "".join(ties)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @with_autograd()
    def _slopes(self, x: Tensor, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The gradient by the inputs, as the derivative of the work that forces and stress do."""
        x = x.clone().requires_grad_()
        positions, cell = self._geometry(x)
        if not self._varies_cell:
            return torch.autograd.grad(-(torch.tensor(forces) * positions).sum(), x)[0].numpy()
        strain = cell.detach().inverse() @ cell
        total = voigt_6_to_full_3x3_stress(stress) + self._pressure * np.eye(3)
        work = cell.detach().det().abs() * (torch.tensor(total) * strain).sum()
        work = work - (torch.tensor(forces) * (positions @ strain.inverse())).sum()
        return torch.autograd.grad(work, x)[0].numpy()

    def _located(self, atoms: object) -> tuple[Point, Atoms]:
        ordered = self._ordered(atoms)
        return self.decode(self._checked_location(ordered)), ordered

    def _ordered(self, structure: object) -> Atoms:
        """A copy in the template's order. The atoms of each species keep their relative order."""
        atoms = structure if isinstance(structure, Atoms) else as_atoms(structure)
        wanted = self._template
        if sorted(atoms.numbers) != sorted(wanted.numbers):
            raise ValueError(
                f"The structure is {atoms.get_chemical_formula()}, and this space builds "
                f"{wanted.get_chemical_formula()}."
            )
        if not np.isfinite(np.append(atoms.positions, atoms.cell)).all():
            raise ValueError("The structure has coordinates that are not finite.")
        order = np.empty(len(atoms), dtype=int)
        order[np.argsort(wanted.numbers, kind="stable")] = np.argsort(atoms.numbers, kind="stable")
        ordered, results = wanted.copy(), results_of(atoms)
        ordered.cell, ordered.positions = atoms.cell.array, atoms.positions[order]
        ordered.info |= {key: atoms.info[key] for key in ["calculator_calls"] if key in atoms.info}
        return self._aligned(with_results(ordered, reordered(results, order)))

    def _aligned(self, atoms: Atoms) -> Atoms:
        """The atoms and their results, turned and shifted as this space would build them."""
        return atoms
