"""A crystal in which every atom and the cell move, so that it can lower its symmetry."""

from functools import cached_property

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic
from scipy import sparse
from scipy.linalg import polar
from torch import Tensor

from invariant_gp.atomistic.potential.cells import StrainedCell
from invariant_gp.atomistic.potential.environments import NEIGHBOURHOOD
from invariant_gp.atomistic.results import results_of, rotated, with_results
from invariant_gp.atomistic.spaces.flexible.limits import check_size
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.hosts import (
    CRYSTAL_SYMPREC,
    checked_pressure,
    detect,
    host_atoms,
)
from invariant_gp.optimize.space import Point
from invariant_gp.structures.batch import Crystals
from invariant_gp.structures.sites import StructureLike

# The strain is scaled by a length: this many angstroms times the square root of the number of
# atoms. A coordinate of the strain is then about as stiff as an atom's.
STRAIN_LENGTH = 1.5
MIN_STRAIN_LENGTH = 6.0  # angstrom; with less, a step that suits an atom would crush a small cell
STARTS = 12  # rattled copies of the parent; more find more distortions, but take longer to relax
START_RATTLE = 0.1  # angstrom; the random displacement that breaks the parent's symmetry
DISTANCE_SCALE = 2.5  # multiplies distances, since phases differ by smaller moves than guest sites
PHASE_RESOLUTION = 0.002  # eV per atom; phases that are closer in energy count as equally good
MAX_STRAIN = 0.6  # in any component; a more strained structure is no distortion of the parent


class StrainedCrystal(FlexibleSpace):
    """A point is `(N + 3) x 3`: the positions before straining, and then the scaled strain.

    With the symmetric deformation `F`, the cell is `cell @ F` and the atoms are at `positions @ F`.
    The last three rows are `L (F - I)` in angstroms, so that `fmax` bounds the stress too.
    A sheet is strained only in its plane and a wire along its axis, so that the vacuum stays.

    It is what `CrystalParameters` gives with `flexible=True`, and has the same arguments.
    """

    _varies_cell, extra_rows = True, 3

    def __init__(
        self,
        structure: StructureLike,
        *,
        bounds: object = None,
        pressure: float = 0.0,
        symprec: float = CRYSTAL_SYMPREC,
    ) -> None:
        if bounds:
            raise ValueError("With flexible=True, give no bounds.")
        parent, self._pressure = host_atoms(structure, 3), checked_pressure(pressure)
        check_size(parent)
        found = detect(parent, symprec, relax=True)
        self.group, self._operations = found.group(), found.where(found.fit_the_cell & found.keeps)
        self._vacuum = torch.tensor(vacuum_directions(parent, NEIGHBOURHOOD.cutoff))
        self._length = max(STRAIN_LENGTH * len(parent) ** 0.5, MIN_STRAIN_LENGTH)
        self.resolution = PHASE_RESOLUTION * len(parent)
        super().__init__(parent, len(parent))
        self._parent = torch.tensor(np.vstack([parent.positions, np.zeros((3, 3))]))
        self._announce()

    def __repr__(self) -> str:
        formula = self._template.get_chemical_formula()
        held = ", with its vacuum held" if len(self._vacuum) else ""
        return f"CrystalParameters({formula} from {self.group.name}, flexible{held})"

    def _cell_map(self, **tables: object) -> StrainedCell:
        return StrainedCell.from_tables(**tables, strain_length=np.array(self._length))

    @cached_property
    def starts(self) -> Tensor:  # type: ignore[override]
        """The parent `n x 3 (N + 3)`, rattled and strained at random."""
        return self.shaken(self._parent.view(1, -1).repeat(STARTS, 1), START_RATTLE, seed=0)

    def projected(self, vectors: Tensor) -> Tensor:
        """The moves that the constraints allow, and that turn no cell and strain no vacuum."""
        moves = super().projected(vectors).view(len(vectors), -1, 3)
        solid = torch.eye(3) - self._vacuum.T @ self._vacuum
        moves[:, -3:] = solid @ (moves[:, -3:] + moves[:, -3:].mT) @ solid / 2
        return moves.flatten(1)

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m`: the largest difference of a row, between two structures' nearest domains."""
        sources, rotations = self._domains
        first, second = (x.view(len(x), *self._parent.shape) - self._parent for x in (x1, x2))
        gaps = x1.new_zeros(len(x1), len(x2))
        for column, moves in enumerate(second):
            turned_moves = moves[sources] @ rotations
            turned_strains = rotations.mT @ moves[-3:] @ rotations
            images = torch.cat([turned_moves, turned_strains], 1)
            gaps[:, column] = (first[:, None] - images).norm(dim=3).amax(2).amin(1)
        return DISTANCE_SCALE * gaps

    @cached_property
    def _domains(self) -> tuple[Tensor, Tensor]:
        """The parent's operations: `g x N` permutations of atoms, and `g x 3 x 3` rotations."""
        found, parent = self._operations, self._template
        fractions = parent.get_scaled_positions(wrap=False)
        moved = fractions @ found.rotations.transpose(0, 2, 1) + found.translations[:, None]
        images = moved @ parent.cell
        places = self._on_torus(self._parent[:-3])
        sources = [
            torch.cdist(places, self._on_torus(image)).argmin(1) for image in torch.tensor(images)
        ]
        return torch.stack(sources), torch.tensor(found.cartesian)

    def host_displacement(self, x: Tensor) -> Tensor:
        """For each of `n` points, the largest displacement from the parent, before straining."""
        return (x.view(len(x), -1, 3) - self._parent)[:, :-3].norm(dim=2).amax(1)

    @property
    def signature(self) -> dict[str, object]:
        """What a log must agree with to be resumed."""
        return super().signature | {"the pressure": [1e3 * self._pressure]}

    @property
    def _lattice_columns(self) -> np.ndarray:
        return np.arange(self.dim) >= self.dim - 9

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = x.view(-1, 3)
        deformation = torch.eye(3) + rows[-3:] / self._length
        return rows[:-3] @ deformation, torch.tensor(self._template.cell.array) @ deformation

    def _gradient(self, point: Point, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The enthalpy's gradient by the chain rule, without any drift of the forces."""
        is_held = not self._sliding.any()
        return self._slopes(
            self.encode(point), forces if is_held else forces - forces.mean(0), stress
        )

    def _aligned(self, atoms: Atoms) -> Atoms:
        """The atoms and their results, rotated so that the cell's deformation is symmetric."""
        rotation = polar(np.linalg.solve(self._template.cell, atoms.cell), side="left")[0].T
        aligned, results = atoms.copy(), results_of(atoms)
        aligned.cell, aligned.positions = atoms.cell.array @ rotation, atoms.positions @ rotation
        return with_results(aligned, rotated(results, rotation))

    def _checked_location(self, atoms: Atoms) -> Tensor:
        parent = self._template
        strain = np.linalg.solve(parent.cell, atoms.cell) - np.eye(3)
        if np.abs(strain).max() > MAX_STRAIN:
            raise ValueError(
                "The structure is not in this space: it is no distortion of the parent."
            )
        unstrained = atoms.get_scaled_positions(wrap=False) @ parent.cell
        moves = find_mic(unstrained - parent.positions, parent.cell)[0]
        positions = parent.positions + moves - moves.mean(0) @ self._sliding
        return torch.tensor(np.vstack([positions, self._length * strain])).flatten()


def vacuum_directions(atoms: Atoms, reach: float) -> np.ndarray:
    """`k x 3` perpendicular unit vectors along which no chain of neighbours crosses the crystal.

    A sheet has one, a wire two and a molecule three, however they lie in the cell. The vectors to
    neighbours within `reach` angstroms are fitted as differences of atomic positions. The residuals
    come from chains that end on a periodic image, and so span the directions without vacuum.
    """
    first, second, vectors = (p.numpy() for p in Crystals.of([atoms]).neighbours(reach))
    identity = sparse.identity(len(atoms), format="csr")
    incidence = identity[second] - identity[first]
    laplacian = (incidence.T @ incidence).toarray()
    placement = np.linalg.lstsq(laplacian, incidence.T @ vectors, rcond=1e-10)[0]
    unexplained = vectors - incidence @ placement
    squares, directions = np.linalg.eigh(unexplained.T @ unexplained)
    return directions.T[squares < 1e-6]
