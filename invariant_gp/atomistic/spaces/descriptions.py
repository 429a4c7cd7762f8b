"""The invariant features of a `CrystalParameters`, in the tabulated setting of its group."""

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property

import numpy as np
from torch import Tensor

from invariant_gp.representations.crystals import Distances, Patterson, PooledOrbifold
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.representations.placements import StrainedPlacement
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.letters import standard_group_of, standard_setting
from invariant_gp.symmetry.normaliser import normaliser


class InvariantMaps:
    """A crystal's invariant feature maps, each built when it is first needed.

    Args:
        group: The crystal's group.
        pairs: Its pair features, whose placement gives the `N` atoms of the primitive cell.
        orbits: The `N` atoms' orbits, by any labels.
        kinds: Their `N` species, equal for atoms that may be exchanged.
        sample: A function that returns typical points `n x D`.
    """

    def __init__(
        self,
        group: CrystalGroup,
        pairs: PairFeatures,
        orbits: np.ndarray,
        kinds: np.ndarray,
        sample: Callable[[], Tensor],
    ) -> None:
        self._group, self._pairs, self._orbits, self._draw = group, pairs, orbits, sample
        self._members = np.unique(kinds)[:, None] == kinds

    @cached_property
    def orbifold(self) -> PooledOrbifold:
        """The orbifold embedding, averaged over the normaliser."""
        hall, to_standard, shift = self._setting
        _, firsts, sizes = np.unique(self._orbits, return_index=True, return_counts=True)
        tables = {name: table.numpy() for name, table in self._primitive.named_buffers()}
        tables["origin"] = tables["origin"][firsts] @ to_standard + shift
        tables["axes"] = tables["axes"][:, firsts] @ to_standard
        tables["combination"] = np.linalg.inv(to_standard) @ tables["combination"]
        shares = self._members[:, firsts] * sizes / self._members.sum(1, keepdims=True)
        placement, standard = StrainedPlacement(**tables), standard_group_of(hall)
        cell = placement(self._sample.mean(0, keepdim=True))[1][0]
        group = CrystalGroup(standard.rotations, standard.translations, cell)
        return PooledOrbifold(placement, shares, group, normaliser(hall), self._sample)

    @cached_property
    def distances(self) -> Distances:
        """The partial radial distributions."""
        return Distances(self._pairs, self._sample)

    @cached_property
    def patterson(self) -> Patterson:
        """The partial Patterson functions."""
        hall, to_standard, _ = self._setting
        changes = np.unique(normaliser(hall).rotations, axis=0)
        changes = (np.linalg.inv(to_standard).T @ changes @ to_standard.T).round() + 0.0
        rotations = self._group.primitive.rotations
        laue = np.concatenate([rotations, -rotations]) + 0.0
        return Patterson(deepcopy(self._primitive), self._members, laue, changes, self._sample)

    @property
    def _primitive(self) -> StrainedPlacement:
        assert isinstance(self._pairs.placement, StrainedPlacement)
        return self._pairs.placement

    @cached_property
    def _sample(self) -> Tensor:
        return self._draw()

    @cached_property
    def _setting(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The Hall number, and the map `x @ matrix + shift` from primitive to tabulated cell."""
        hall, matrix, shift = standard_setting(self._group)
        return hall, self._group.primitive.basis @ matrix.T, shift
