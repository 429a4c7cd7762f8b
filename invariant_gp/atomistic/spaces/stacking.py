"""One half of a slab, sliding on the other."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from ase.constraints import FixedLine
from ase.geometry import find_mic
from ase.units import J, m
from scipy.linalg import block_diag
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.fault import RelaxingHalves
from invariant_gp.atomistic.spaces.flexible.limits import check_size
from invariant_gp.atomistic.spaces.hosts import (
    SYMPREC,
    bond_lengths,
    host_atoms,
    joined,
    species_channels,
)
from invariant_gp.atomistic.spaces.rigid import RigidSpace, flexible_form_of
from invariant_gp.atomistic.spaces.sliding import Half, common_translations, sliding_group
from invariant_gp.optimize.parameters import Real
from invariant_gp.optimize.space import SAME_POINT_DISTANCE
from invariant_gp.representations.pairs import BOND_CUTOFF, PairFeatures, image_shifts
from invariant_gp.representations.placements import Placement
from invariant_gp.structures.constraints import constraint_kinds
from invariant_gp.structures.sites import StructureLike
from invariant_gp.symmetry.detection import upright_slab
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.operations import symmetrize_cell
from invariant_gp.symmetry.orbits import primitive_orbits

MILLIJOULES_PER_SQUARE_METRE = 1e-3 * J / m**2
LAYER_TOLERANCE = 0.3  # angstrom; atoms whose heights differ by less are in one layer
# An interlayer spacing above this share of the widest may hold the default cut. Equivalent spacings
# differ slightly once a slab has relaxed.
WIDE_SPACING_SHARE = 0.9
LAYER_GAP = 3.35  # angstrom, as in graphite; for two layers that are not stacked yet
GAP_MARGIN_BELOW = 0.5  # angstrom; `gap=True` searches from this far below the given gap
GAP_MARGIN_ABOVE = 1.8  # angstrom; `gap=True` searches up to this far above the given gap
# In bond lengths. It is small because, at a fixed gap, the fault surface includes the shifts that
# put one atom directly above another.
FIXED_GAP_COLLISION_DISTANCE = 0.4
MIN_LAYER_VACUUM = 10.0  # angstrom; separates two stacked layers from their periodic images


class Stacking(RigidSpace):
    """The generalised stacking-fault surface of a slab, or the sliding of two layers.

    A point is the upper half's shift, fractional in the slab's own cell; zero is the slab as given.
    If the gap is searched, a point is a dict of `shift` and `gap`. The group that acts on shifts is
    derived from both halves, and is in general not the slab's.

    Args:
        slab: A slab in the plane of a and b, with vacuum; or the lower of two layers.
        upper: The upper layer, with the same a and b. It is put above, if it is not there yet.
        cut: The height in angstroms, along the normal, above which atoms slide. By default in the
            widest spacing near the middle.
        gap: The distance between the halves in angstroms: one number, `(low, high)` to search it,
            or True to search a usual range. By default it stays as given.
        flexible: The free atoms relax along the normal, on a model over all of them. Each
            evaluation is one single-point calculation, and a point is the `N x 3` positions.
        relax: Relax the free atoms along the normal at each point, which relaxes the gap too.
        symprec: How far an atom may be from its symmetric position, in angstroms.
    """

    def __init__(
        self,
        slab: StructureLike,
        upper: Any = None,
        *,
        cut: float | None = None,
        gap: float | tuple[float, float] | bool | None = None,
        flexible: bool = False,
        relax: bool = False,
        symprec: float = SYMPREC,
    ) -> None:
        atoms = host_atoms(slab, 2)
        if upper is not None:
            atoms, cut = _stacked(atoms, host_atoms(upper, 2))
        upright = upright_slab(atoms)
        self._normal = upright.cell[2] / upright.cell.lengths()[2]
        levels = upright.positions @ self._normal
        self.cut = _checked_cut(levels, cut, atoms.cell[2] @ self._normal * atoms.pbc[2])
        has_layers = np.diff(np.sort(levels)).max() > LAYER_TOLERANCE
        self._former_cut = middle_cut(levels) if cut is None and has_layers else self.cut
        self._slides = levels > self.cut
        self._gap = float(levels[self._slides].min() - levels[~self._slides].max())
        if isinstance(gap, int | float) and not isinstance(gap, bool):
            for structure in (atoms, upright):
                structure.positions[self._slides] += (gap - self._gap) * self._normal
            self._gap, gap = float(gap), None
        if gap is True:
            gap = max(self._gap - GAP_MARGIN_BELOW, self._gap / 2), self._gap + GAP_MARGIN_ABOVE
        if (gap[0] if gap else self._gap) <= 0:  # type: ignore[index]
            raise ValueError("The gap must be positive, in angstroms.")
        self._template, self.relax, self._is_bare = atoms, relax, not gap
        lower = Half.of(upright[~self._slides], symprec, relax)
        above = Half.of(upright[self._slides], symprec, relax)
        held = constraint_kinds(atoms)
        may_turn = not relax or sorted(held[self._slides]) == sorted(held[~self._slides])
        self.group, above = sliding_group(lower, above, symprec, may_turn)
        super().__init__(shift=self.group, **({"gap": Real(*gap)} if gap else {}))  # type: ignore[misc]
        self._pair_up(lower, above, upright.cell.array)
        if not gap:
            self._closest = FIXED_GAP_COLLISION_DISTANCE
        self._announce()

    def _pair_up(self, lower: Half, upper: Half, cell: np.ndarray) -> None:
        """Pair the atoms across the cut, in the smallest cell that both halves repeat with."""
        rotations = np.array([block_diag(R, 1) for R in self.group.rotations.unique(dim=0).numpy()])
        cell = symmetrize_cell(cell, rotations)[0]
        shifts = common_translations(lower.operations, upper.operations) * [1, 1, 0]
        lattice = CrystalGroup(np.tile(np.eye(3), (len(shifts), 1, 1)), shifts, cell)
        below = primitive_orbits(lattice, lower.positions, lower.atoms.numbers)
        above = primitive_orbits(lattice, upper.positions, upper.atoms.numbers)
        positions = np.vstack([below.positions, above.positions])
        numbers = np.append(lower.atoms.numbers[below.sources], upper.atoms.numbers[above.sources])

        to_primitive = np.linalg.inv(lattice.primitive.basis)
        moves = np.diag([1, 1, 1 / np.linalg.norm(cell[2])]) @ to_primitive
        slides = np.arange(len(positions)) >= len(below.positions)
        axes = moves[: self.dim, None] * slides[:, None]
        origin = positions - self._gap * axes[2] if self.dim == 3 else positions
        levels = positions @ lattice.lattice.cell @ self._normal
        closing = self._gap - self.parameters["gap"].low if self.dim == 3 else 0  # type: ignore[attr-defined]
        reach = max(BOND_CUTOFF + closing, self._gap + LAYER_TOLERANCE)
        pairs = np.argwhere(~slides[:, None] & slides & (levels - levels[:, None] < reach))
        channels, species = species_channels(*numbers[pairs].T)
        self.pairs = PairFeatures(
            Placement(origin, axes, lattice.lattice.cell.copy()),
            pairs,
            channels,
            image_shifts(lattice.lattice.cell, BOND_CUTOFF),
            bonds=bond_lengths(*species.T),
            energy_unit=len(shifts),
        )

    def earlier_forms(self) -> Iterator[Any]:
        """Yield what earlier releases built, such as the slab cut nearest to its middle."""
        yield from super().earlier_forms()
        if self._former_cut != self.cut:
            yield self._rebuilt(cut=self._former_cut)

    def _summary(self) -> str:
        lower = self._template[~self._slides].get_chemical_formula()
        upper = self._template[self._slides].get_chemical_formula()
        place = f"cut at {self.cut:.2f} and {self._gap:.3g} angstrom apart"
        return f"{upper} on {lower}, {place}; the shifts have {self.group.name}"

    @property
    def area(self) -> float:
        """The area of the slab's cell, in square angstroms."""
        return float(np.linalg.norm(np.cross(*self._template.cell[:2])))

    @property
    def fault_unit(self) -> float:
        """The energy in eV that corresponds to 1 mJ/m² over the slab's area."""
        return self.area * MILLIJOULES_PER_SQUARE_METRE

    @property
    def starts(self) -> Tensor:
        """The slab as given, which fault energies refer to."""
        return self.clamp(torch.tensor([[0, 0, self._gap]], dtype=torch.float64)[:, : self.dim])

    @cached_property
    def strides(self) -> Tensor:
        """The changes of the inputs that slide or lift the upper half by one angstrom."""
        return torch.tensor(block_diag(self.group.cell.inverse(), *[1] * (self.dim - 2)))

    def likely(self, count: int, seed: int) -> Tensor:
        """Points of low energy by the pair potential; at a fixed gap, any shifts."""
        return super().likely(count, seed) if self.dim == 3 else self.clear_sample(count, seed)

    def reference(self, landscape: Any) -> Tensor:
        """The encoded point `1 x D` of no shift, at its best gap."""
        return landscape.lowest_at(self.starts[:, :2])

    def faults(self, landscape: Any) -> pd.DataFrame:
        """The minima and saddles of a landscape, in mJ/m² above the slab as it was given."""
        minima, reference = landscape.minimum_points, self.reference(landscape)
        minima = minima[self.distance(minima, reference)[:, 0] > SAME_POINT_DISTANCE]
        x = self.wrap(torch.cat([minima, *(hop.saddle[None] for hop in landscape.hops)]))
        mean, std = landscape.model.differences(x, reference)
        table = pd.DataFrame(x.numpy(), columns=self.columns)
        table.insert(0, "kind", ["stable"] * len(minima) + ["unstable"] * len(landscape.hops))
        table["energy"] = (mean / self.fault_unit).numpy()
        table["std"] = (std / self.fault_unit).numpy()
        return table.sort_values("energy", ignore_index=True)

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cell = torch.tensor(self._template.cell.array)
        move = x[:2] @ cell[:2]
        if self.dim == 3:
            move = move + (x[2] - self._gap) * torch.tensor(self._normal)
        slides = torch.tensor(self._slides)[:, None]
        return torch.tensor(self._template.positions) + slides * move, cell

    def _locate(self, atoms: Atoms) -> Tensor:
        moves = (atoms.positions - self._template.positions)[self._slides]
        move = moves[0] + find_mic(moves - moves[0], atoms.cell, atoms.cell.any(1))[0].mean(0)
        cell = self._template.cell
        # The moving half may have been wrapped into the cell along c. Undo that.
        if period := cell[2] @ self._normal * self._template.pbc[2]:
            move -= np.round(move @ self._normal / period) * cell[2]
        u, v, rise = np.linalg.solve(np.vstack([cell[:2], self._normal]).T, move)
        return torch.tensor([u, v, self._gap + rise][: self.dim], dtype=torch.float64)

    def holding(self) -> list[object]:
        """The constraint that keeps the shift while atoms relax."""
        return [FixedLine(list(range(len(self._template))), self._normal)]

    def _misplacement(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(
            offsets - self.relax * np.outer(offsets @ self._normal, self._normal), axis=1
        )


@flexible_form_of(Stacking)
class FlexibleStacking(RelaxingHalves):
    """The space that `Stacking(..., flexible=True)` builds."""

    def __init__(self, slab: Any, upper: Any = None, **options: Any) -> None:
        layers = [host_atoms(layer, 2) for layer in (slab, upper) if layer is not None]
        check_size(reduce(joined, layers))
        rigid = Stacking.relaxing(*layers, **options)
        super().__init__(rigid, int(rigid._slides.argmax()))


def middle_cut(levels: np.ndarray, least_gap: float = LAYER_TOLERANCE) -> float:
    """The height at the centre of the most central gap that is wider than `least_gap`."""
    ordered = np.sort(levels)
    is_wide = np.diff(ordered) > least_gap
    starts, between = ordered[:-1][is_wide], ((ordered[1:] + ordered[:-1]) / 2)[is_wide]
    middle = (ordered[0] + ordered[-1]) / 2  # a layer at this height joins the lower half
    return float(
        between[max(np.searchsorted(starts, middle + min(least_gap, LAYER_TOLERANCE) / 2) - 1, 0)]
    )


def _checked_cut(levels: np.ndarray, cut: float | None, period: float) -> float:
    ordered = np.sort(levels)
    gaps, between = np.diff(ordered), (ordered[1:] + ordered[:-1]) / 2
    if np.ptp(ordered) <= LAYER_TOLERANCE:
        raise ValueError("The slab is one layer. Give a thicker one, or the upper layer as well.")
    if cut is None:
        off_centre = np.abs(between - (ordered[0] + ordered[-1]) / 2)
        is_near = off_centre <= max(np.ptp(ordered) / 4, off_centre[gaps > gaps.max() / 4].min())
        return middle_cut(levels, WIDE_SPACING_SHARE * gaps[is_near].max())
    inside = ordered[0] + (cut - ordered[0]) % period if period else cut
    if not ordered[0] < inside < ordered[-1] or np.abs(levels - inside).min() < 1e-3:
        heights = ", ".join(f"{height:.3f}" for height in between[gaps > gaps.max() / 4])
        raise ValueError(f"cut={cut} does not lie between two layers, as these do: {heights}.")
    return float(inside)


def _stacked(lower: Atoms, upper: Atoms) -> tuple[Atoms, float]:
    """Two layers in one cell with enough vacuum, and a height between them."""
    if np.abs(lower.cell[:2] - upper.cell[:2]).max() > 1e-3:
        raise ValueError("The two layers need the same a and b. Strain or repeat one to match.")
    lower, upper, cell = upright_slab(lower), upright_slab(upper), lower.cell.array.copy()
    normal = lower.cell[2] / lower.cell.lengths()[2]
    top = (lower.positions @ normal).max()
    gap = (upper.positions @ normal).min() - top
    if not 1 < gap < BOND_CUTOFF:
        upper.positions += (LAYER_GAP - gap) * normal
    both = joined(lower, upper)
    height = np.ptp(both.positions @ normal)
    both.cell = cell
    if cell[2].any() and cell[2] @ normal < height + MIN_LAYER_VACUUM:
        both.cell[2] = (height + MIN_LAYER_VACUUM) * normal
    return both, top + 0.5
