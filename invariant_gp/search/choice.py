"""Which goals suit which spaces."""

from invariant_gp.search.crystals import CrystalMinimum
from invariant_gp.search.exploration import LowRegion, Percolation, RigidFaults, Survey
from invariant_gp.search.flexible.barriers import Diffusion, GivenHop
from invariant_gp.search.flexible.faults import RelaxedFaults
from invariant_gp.search.flexible.phases import Phases
from invariant_gp.search.flexible.relaxation import Relaxation
from invariant_gp.search.goals import Goal
from invariant_gp.search.minimum import Minimum, WarpedMinimum
from invariant_gp.search.record import Record
from invariant_gp.search.refinement import Refinement
from invariant_gp.spaces.atoms.crystal import CrystalParameters
from invariant_gp.spaces.atoms.flexible.cell import StrainedCrystal
from invariant_gp.spaces.atoms.flexible.fault import RelaxingHalves
from invariant_gp.spaces.atoms.flexible.hop import Hop
from invariant_gp.spaces.atoms.flexible.sites import SiteSpace
from invariant_gp.spaces.atoms.guests import GuestSpace
from invariant_gp.spaces.atoms.stacking import Stacking
from invariant_gp.spaces.space import Space

# For the first of a space's classes that is listed: the goal of `minimize`, and that of `explore`.
GOALS: dict[type, tuple[type[Goal], type[Goal]]] = {
    Space: (Minimum, Survey),
    GuestSpace: (Minimum, Percolation),
    Stacking: (Minimum, RigidFaults),
    CrystalParameters: (Refinement, LowRegion),
    SiteSpace: (Relaxation, Diffusion),
    StrainedCrystal: (Phases, Phases),
    Hop: (Relaxation, GivenHop),
    RelaxingHalves: (RelaxedFaults, RelaxedFaults),
}


def goal_for(record: Record, seed: int) -> Goal:
    """The goal of a search that knows this much."""
    space = record.space
    kind = next(GOALS[base] for base in type(space).__mro__ if base in GOALS)[record.explores]
    if kind is Refinement and not (len(space.starts) and space.energy_unit):
        kind = CrystalMinimum if space.energy_unit else Minimum
    if kind is Minimum and not space.energy_unit and record.baseline is None:
        kind = WarpedMinimum
    return kind(record, seed)
