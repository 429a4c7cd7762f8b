"""What all flexible spaces share: a point is the position of every atom."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from ase.geometry import find_mic
from torch import Tensor

from invariant_gp.atomistic.potential.cells import FixedCell
from invariant_gp.atomistic.potential.environments import KIND_OFFSET, Environments
from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.atomistic.spaces.flexible.limits import kinds_of
from invariant_gp.atomistic.spaces.flexible.trials import Trial
from invariant_gp.atomistic.spaces.hosts import bond_lengths
from invariant_gp.atomistic.spaces.learned import PotentialSpace
from invariant_gp.atomistic.spaces.template import STRUCTURE_TOLERANCE, TemplateSpace
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.space import Point
from invariant_gp.structures.batch import OPEN_AXIS_LENGTH, reduced_cell
from invariant_gp.structures.constraints import collective, freedom, sliding

MAX_DRIFT = 0.05  # eV/Å per atom; a smaller net force is removed as drift, a larger one is external


class FlexibleSpace(PotentialSpace, TemplateSpace):
    """A point is an `N x 3` array of positions.

    Attributes:
        host_size: The number of host atoms, which come first. Their centre stays where it is.
    """

    resolution = 0.025  # eV, about kT at room temperature
    extra_rows = 0  # rows of a point that follow the atoms' positions, such as a strain
    rigid: Any

    def __init__(self, template: Atoms, host_size: int) -> None:
        super().__init__(len(template) + self.extra_rows)
        self._template, self.host_size = template, host_size

    @cached_property
    def free(self) -> Tensor:
        """The projector `N x 3 x 3` onto the moves that each atom's constraints allow."""
        strains = np.tile(np.eye(3), (self.extra_rows, 1, 1))
        return torch.tensor(np.vstack([freedom(self._template), strains]))

    @cached_property
    def cell(self) -> Tensor:
        """The reduced cell, which is very long along any axis that is not periodic."""
        return reduced_cell(self._template)

    @property
    def has_ties(self) -> bool:
        """Whether any constraint joins several atoms, or adds a spring."""
        return bool(self._ties)

    @cached_property
    def _ties(self) -> list[Any]:
        return collective(self._template)

    @cached_property
    def _sliding(self) -> np.ndarray:
        """The projector `3 x 3` onto the shifts of the whole host that nothing resists."""
        if any(type(tie).__name__ in ("FixCom", "FixSubsetCom") for tie in self._ties):
            return np.zeros((3, 3))  # the user has chosen which centre stays
        return sliding(self._template[: self.host_size])

    @cached_property
    def kinds(self) -> np.ndarray:
        """`N` integers that tell atoms apart by species, spin's sign, and being in a molecule."""
        return kinds_of(self._template, self.host_size)

    @cached_property
    def features(self) -> PointFeatures:
        """The invariant map that the model is built on."""
        numbers = self._template.numbers[np.unique(self.kinds, return_index=True)[1]]
        earlier_kinds = np.tril(numbers[:, None] == numbers, -1).sum(1)
        elements = numbers + KIND_OFFSET * earlier_kinds
        crystals = self._cell_map(elements=elements, kinds=self.kinds, cell=self.cell)
        environments = Environments(elements, bond_lengths, self._pressure)
        return PointFeatures(environments, crystals, self.bonds, *self._site_map())

    def _cell_map(self, **tables: object) -> FixedCell:
        return FixedCell.from_tables(**tables)

    @property
    def bonds(self) -> np.ndarray:
        """`k x 3`: the two atoms and the length of each bond within a molecule."""
        return np.zeros((0, 3))

    def _site_map(self) -> tuple[Any, ...]:
        """The last arguments of `PointFeatures`, for the orbifold term; or none."""
        return ()

    @property
    def starts(self) -> Tensor:
        """The structures `n x 3N` from which relaxations on the model begin, likeliest first."""
        raise NotImplementedError

    @property
    def trials(self) -> list[Trial]:
        """The ways of bonding that must be calculated or ruled out before a search may stop."""
        return []

    def centre(self, x: Tensor) -> int:
        """The atom of a point `3N` around which it is likeliest to distort: by default the last."""
        return len(self._template) - 1

    def sample(self, count: int, seed: int) -> Tensor:
        """`count x 3N` points: the `starts` in turn, each slightly rattled."""
        return self.shaken(self.starts[torch.arange(count) % len(self.starts)], 0.05, seed)

    def shaken(self, x: Tensor, size: float, seed: int) -> Tensor:
        """`n x 3N` points with each free coordinate moved at random, by about `size` angstroms."""
        noise = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(seed))
        return self.moved(x, size * noise)

    def moved(self, x: Tensor, steps: Tensor) -> Tensor:
        """`n x 3N` points after as much of their steps as the constraints allow."""
        ends = x + self.projected(steps)
        for start, end in zip(x, ends, strict=True) if self._ties else ():
            atoms, positions = self._at(start), end.view(-1, 3).numpy()
            for tie in self._ties:
                tie.adjust_positions(atoms, positions)
        return ends

    def constrained(self, x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """At `n x 3N` points: any springs' energy, and the gradients that an optimiser sees."""
        springs, forces = x.new_zeros(len(x)), -gradients
        for row, point in enumerate(x if self._ties else ()):
            atoms = self._at(point)
            for tie in self._ties:
                tie.adjust_forces(atoms, forces[row].view(-1, 3).numpy())
                if hasattr(tie, "adjust_potential_energy"):
                    springs[row] += tie.adjust_potential_energy(atoms)
        return springs, self.projected(-forces)

    def projected(self, vectors: Tensor) -> Tensor:
        """The parts of `n x 3N` vectors that move no held atom, nor the host's centre."""
        moves = torch.einsum("nij,bnj->bni", self.free, vectors.view(len(vectors), -1, 3))
        host = moves[:, : self.host_size]
        host -= host.mean(1, keepdim=True) @ torch.tensor(self._sliding)
        return moves.flatten(1)

    def _at(self, x: Tensor) -> Atoms:
        template = self._template
        positions, masses = x.view(-1, 3).numpy(), template.get_masses()
        return Atoms(
            template.numbers, positions, masses=masses, cell=template.cell, pbc=template.pbc
        )

    def largest_force(self, x: Tensor, gradients: Tensor) -> Tensor:
        """The largest constrained force in eV/Å at each of `n` points; NaN without forces."""
        is_absent = gradients.isnan().all(1)
        left = self.constrained(x, gradients.nan_to_num())[1]
        return left.view(len(x), -1, 3).norm(dim=2).amax(1).masked_fill(is_absent, torch.nan)

    def nearest_images(self, offsets: Tensor) -> Tensor:
        """Short Cartesian offsets `... x 3`, without any whole cells."""
        return offsets - (offsets @ self.cell.inverse()).round() @ self.cell

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m`: the largest distance in angstroms between matched atoms, up to symmetry."""
        gaps = [[self._distance_between(a.view(-1, 3), b.view(-1, 3)) for b in x2] for a in x1]
        return x1.new_tensor(gaps).view(len(x1), len(x2))

    def _distance_between(self, first: Tensor, second: Tensor) -> float:
        return self._mismatch(first, second[None])

    def _mismatch(self, positions: Tensor, candidates: Tensor) -> float:
        """The largest distance between matched atoms, for the best of `g x N x 3` candidates."""
        partners = torch.cdist(self._on_torus(positions), self._on_torus(candidates)).argmin(2)
        offsets = candidates.take_along_dim(partners[..., None], 1) - positions
        return float(self.nearest_images(offsets).norm(dim=2).amax(1).min())

    def _on_torus(self, positions: Tensor) -> Tensor:
        """Positions `... x N x 3` embedded so that periodic images meet and kinds lie far apart."""
        angles = 2 * torch.pi * positions @ self.cell.inverse()
        radii = self.cell.norm(dim=1) / (2 * torch.pi)
        kinds = OPEN_AXIS_LENGTH * torch.tensor(self.kinds)[:, None].expand_as(angles[..., :1])
        return torch.cat([radii * angles.cos(), radii * angles.sin(), kinds], -1)

    def host_displacement(self, x: Tensor) -> Tensor:
        """For each of `n` points, the largest distance of a host atom from any original site."""
        places = torch.tensor(self._host_places())
        offsets = x.view(len(x), -1, 1, 3)[:, : self.host_size] - places
        return self.nearest_images(offsets).norm(dim=-1).amin(2).amax(1)

    def _host_places(self) -> np.ndarray:
        return self._template.positions[: self.host_size]

    def site_of(self, x: Tensor) -> Tensor:
        """The fractional sites `n x d` of the guest or the vacancy, if any, at `n x 3N` points."""
        return x[:, :0]

    @property
    def site_axes(self) -> Tensor:
        """The `d x 3N` perpendicular unit moves that change a guest's site; none without one."""
        return self.starts[:0]

    def table(self, x: Tensor) -> pd.DataFrame:
        """The sites at `n x 3N` points, within the cell, in place of all positions."""
        sites = self.site_of(x).numpy().round(6) % 1
        return pd.DataFrame(sites, columns=[f"site_{axis}" for axis in "uvw"[: sites.shape[1]]])

    def _describe(self, x: Tensor) -> pd.DataFrame:
        return pd.DataFrame({"host_displacement": self.host_displacement(x).numpy()})

    def warn_about(self, best: Evaluation) -> None:
        """Say so if a molecule has come apart."""
        self.warn_if_broken(self.encoded([best])[0])

    def warn_if_broken(self, x: Tensor) -> None:
        """Warn if a molecule has come apart at an encoded point `3N`."""
        if self.is_broken(x[None]):
            warnings.warn("The molecule has broken apart in the best structure.", stacklevel=7)

    def is_broken(self, x: Tensor) -> Tensor:
        """Whether a molecule's bond is stretched by over 50% at each of `n x 3N` points."""
        bonds, positions = torch.tensor(self.bonds), x.view(len(x), -1, 3)
        first, second = bonds[:, :2].long().T
        lengths = self.nearest_images(positions[:, first] - positions[:, second]).norm(dim=2)
        return (lengths > 1.5 * bonds[:, 2]).any(1)

    @property
    def changes_bonds(self) -> bool:
        """Whether a molecule's bond is meant to break or form, as between a reaction's two ends."""
        return bool(self.is_broken(self.starts).any())

    @property
    def signature(self) -> dict[str, Any]:
        """What a log must agree with to be resumed."""
        template = self._template
        return {
            "the species": template.get_chemical_formula("all"),
            "the magnetic moments": template.get_initial_magnetic_moments().tolist(),
            "the structure": [
                *template.positions[: self.host_size].tolist(),
                *template.cell.tolist(),
            ],
            "the constraints": self._constraint_signature(),
        }

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.view(-1, 3), torch.tensor(self._template.cell.array)

    def _gradient(self, point: Point, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The gradient without any drift, and without what a code has zeroed on fixed atoms."""
        is_held = self.free.diagonal(0, 1, 2).numpy() < 0.5
        is_blanked = is_held.any() and not forces[is_held].any()
        if is_blanked:
            return -np.where(is_held, np.nan, forces).ravel()
        drift = forces.mean(0)
        return -(forces - drift * (np.linalg.norm(drift) < MAX_DRIFT)).ravel()

    def _locate(self, atoms: Atoms) -> Tensor:
        """The point of some atoms, once a code's wrapping and a free host's drift are undone."""
        template = self._template
        offsets = atoms.positions - template.positions
        moves, _ = find_mic(offsets, template.cell, template.cell.any(1))
        if self.host_size < len(template):  # a guest's site is measured from the host
            moves -= moves[: self.host_size].mean(0) @ self._sliding
        return torch.tensor(template.positions + moves).flatten()

    def _checked_location(self, atoms: Atoms) -> Tensor:
        template, periodic = self._template, self._template.pbc
        cell_mismatch = np.abs(template.cell[periodic] - atoms.cell[periodic]).max(initial=0)
        if cell_mismatch > STRUCTURE_TOLERANCE:
            raise ValueError("The structure is not in this space: its cell differs.")
        return self._locate(atoms)

    def of_property(self) -> Any:
        """Raise `ValueError`, since atoms can relax only on an energy, not on another property."""
        raise ValueError("energy=False needs a rigid space. Leave out flexible=True.")

    def wrap(self, x: Tensor) -> Tensor:
        """The same points, since atoms need not lie within the cell."""
        return x

    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """The `3N` entries of a point or a gradient, or those of a structure or a rigid point."""
        if not isinstance(point, Atoms) and self.rigid_point(point) is not None:
            point = self.rigid.atoms(point).positions
        return super().flatten(point, kind)

    def rigid_point(self, point: Any) -> Any:
        """The point itself if it belongs to the underlying rigid space, or else None."""
        return None
