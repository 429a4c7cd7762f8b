"""The invariant Fourier basis, in closed form."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.support.arrays import ArrayLike, as_points, in_chunks
from invariant_gp.support.caches import remembered
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import indices_within


def resize_buffers(module: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Resize a module's own buffers to the shapes in a state that is about to be loaded."""
    for name, buffer in module.named_buffers(recurse=False):
        if prefix + name in state:
            setattr(module, name, buffer.new_empty(state[prefix + name].shape))


class Tables(nn.Module):
    """A module made of precomputed buffers, which take their sizes from a loaded state."""

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *args: object) -> None:  # type: ignore[override]
        resize_buffers(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    @classmethod
    def from_tables(cls, **tables: object) -> Self:
        """Assemble a module from its buffers and submodules without computing anything."""
        module = cls.__new__(cls)
        nn.Module.__init__(module)
        module._store(**tables)
        return module

    def _store(self, **tables: object) -> None:
        for name, table in tables.items():
            if isinstance(table, Tensor | np.ndarray):
                self.register_buffer(name, torch.as_tensor(table))
            else:
                setattr(self, name, table)


class FourierBasis(Tables):
    """The invariant eigenfunctions of the Laplacian, constant first: `... x d -> ... x m`.

    Each is a plane wave summed over the group, `sum_g cos(2 pi h.(R_g x + t_g) + phase)`.
    They are orthonormal in the mean over the cell.

    Args:
        group: The group.
        num_functions: The number `m` of functions.

    Attributes:
        eigenvalues: `m`, ascending: `|2 pi h inv(cell).T|^2`, in inverse squared cell units.
    """

    eigenvalues: Tensor
    # Function i is amplitudes[i] times the sum of cos(2 pi wave.x + phase) over the rows it owns.
    amplitudes: Tensor
    waves: Tensor
    phases: Tensor
    owners: Tensor

    def __init__(self, group: CrystalGroup, num_functions: int) -> None:
        super().__init__()
        if num_functions < 1 or num_functions != int(num_functions):
            raise ValueError(f"num_functions must be a positive integer; got {num_functions}.")
        # By Weyl's law a ball of this radius holds about as many functions as asked for.
        ball = math.pi ** (group.dim / 2) / math.gamma(group.dim / 2 + 1)
        density = ball * group.lattice.volume / len(group.primitive.rotations)
        radius = 1.05 * (num_functions / density) ** (1 / group.dim)
        while len((tables := _functions_within(group, radius))["eigenvalues"]) < num_functions:
            radius *= 1.5 ** (1 / group.dim)
        self._store(**dict(self.from_tables(**tables).first(int(num_functions)).named_buffers()))

    @classmethod
    def whole_shells(cls, group: CrystalGroup, at_least: int) -> Self:
        """The smallest basis of at least this size that keeps each degenerate eigenspace whole."""
        size = at_least + 16
        while not (ends := shell_ends((basis := cls(group, size)).eigenvalues)).ge(at_least).any():
            size *= 2
        return basis.first(int(ends[ends >= at_least][0]))

    @classmethod
    def up_to(cls, group: CrystalGroup, eigenvalue: float) -> Self:
        """The basis of all functions whose eigenvalue is at most this one."""
        radius = math.sqrt(eigenvalue) / (2 * math.pi) * (1 + 1e-9) + 1e-9 / group.domain.size
        return cls.from_tables(**_functions_within(group, radius))

    def first(self, num_functions: int) -> Self:
        """A new basis of the first `num_functions` functions."""
        is_kept = torch.zeros_like(self.eigenvalues, dtype=torch.bool)
        is_kept[np.arange(num_functions)] = True  # unlike a slice, this refuses too many
        return self._subset(is_kept)

    def _subset(self, is_kept: Tensor) -> Self:
        """A new basis of the functions for which the mask of length `m` is true."""
        rows = is_kept[self.owners]
        return self.from_tables(
            eigenvalues=self.eigenvalues[is_kept],
            amplitudes=self.amplitudes[is_kept],
            waves=self.waves[rows],
            phases=self.phases[rows],
            owners=(is_kept.cumsum(0) - 1)[self.owners[rows]],
        )

    @property
    def input_dim(self) -> int:
        """The dimension `d`."""
        return self.waves.shape[1]

    def forward(self, x: ArrayLike, weights: Tensor | None = None) -> Tensor:
        """Evaluate at fractional points `... x d`; with `m x k` weights, `basis(x) @ weights`."""
        points = as_points(x, self.input_dim, like=self.phases)

        is_padded = self.phases.is_cpu  # on a GPU, padding would read sizes back to the CPU
        waves, phases = (
            remembered(self, "padded", self.padded) if is_padded else (self.waves.T, self.phases)
        )

        def evaluate(angles: Tensor) -> Tensor:
            terms, count = torch.addmm(phases, angles, waves).cos_(), len(self.amplitudes)
            if is_padded:
                sums = terms.unflatten(1, (-1, count)).sum(1)
            else:
                sums = terms.new_zeros(len(terms), count).index_add(1, self.owners, terms)
            values = sums * self.amplitudes
            return values if weights is None else values @ weights

        angles = 2 * math.pi * (points.reshape(-1, self.input_dim) % 1)
        values = in_chunks(evaluate, angles, 4 * len(phases))  # small enough for the cache
        return values.reshape(*points.shape[:-1], values.shape[-1])

    def padded(self) -> tuple[Tensor, Tensor]:
        """Waves `d x (K m)` and their phases, padded so that every function has `K` of them.

        The waves can then be added by a plain sum, which is faster than `index_add`.
        """
        counts = self.owners.bincount()
        ranks = torch.arange(len(self.owners)).to(counts) - (counts.cumsum(0) - counts)[self.owners]
        slots, size = ranks * len(counts) + self.owners, int(counts.max()) * len(counts)
        waves = self.waves.new_zeros(size, self.input_dim).index_copy(0, slots, self.waves)
        phases = self.phases.new_full((size,), math.pi / 2).index_copy(0, slots, self.phases)
        return waves.T.contiguous(), phases


def shell_ends(values: Tensor, tolerance: float = 1e-9) -> Tensor:
    """The counts after which a sorted spectrum can be cut without splitting equal values."""
    return (values.diff().abs() > tolerance * values[1:].abs()).nonzero()[:, 0] + 1


def _functions_within(group: CrystalGroup, radius: float) -> dict[str, np.ndarray]:
    """The tables of all basis functions with `|h inv(cell).T| <= radius`."""
    basis, rotations, translations = group.primitive
    reciprocal = np.linalg.inv(group.lattice.cell).T
    indices = indices_within(reciprocal, radius)
    # Reading h as the digits of a number orders the waves, and -h gets minus that number.
    digits = (4 * np.abs(indices).max() + 3.0) ** np.arange(group.dim)[::-1]
    for rotation in rotations:  # keep the greatest member of each star and its negative
        indices = indices[indices @ digits >= np.abs(indices @ (rotation @ digits))]
    eigenvalues = ((2 * np.pi * indices @ reciprocal) ** 2).sum(1)
    order = np.argsort((eigenvalues / (2 * np.pi * radius) ** 2).round(11), kind="stable")
    indices, eigenvalues = indices[order], eigenvalues[order]

    stars = np.einsum("si,gij->sgj", indices, rotations)
    keys, phases = stars @ digits, 2 * np.pi * indices @ translations.T
    # Operations that fix h must all have the same phase, or the star is systematically absent.
    fixes, negates = keys == (indices @ digits)[:, None], keys == -(indices @ digits)[:, None]
    present = (np.cos(phases) * fixes).sum(1) > 0.5
    # If an operation negates h, the star gives one function; otherwise a cosine and a sine.
    is_real = negates.any(1)
    offsets = np.where(is_real, -phases[np.arange(len(keys)), negates.argmax(1)] / 2, 0)
    offsets[~indices.any(1)] = 0
    star, is_sine = np.nonzero(np.column_stack([present, present & ~is_real]))
    phases = phases[star] + (offsets[star] - is_sine * np.pi / 2)[:, None]

    # Equal or opposite waves now give equal cosines, so one of each is enough.
    by_key = np.argsort(np.abs(keys[star]), axis=1, kind="stable")
    is_new = np.diff(np.take_along_axis(np.abs(keys[star]), by_key, 1), prepend=-1) != 0
    owners, members = np.nonzero(is_new)[0], by_key[is_new]
    amplitudes = np.sqrt(np.where(eigenvalues[star] > 0, 2, 1) / is_new.sum(1))
    return {
        "eigenvalues": eigenvalues[star],
        "waves": (stars[star[owners], members] @ np.linalg.inv(basis).T).round(),
        "phases": phases[owners, members] % (2 * np.pi),
        "amplitudes": amplitudes,
        "owners": owners,
    }
