"""Which goals suit which spaces."""

from invariant_gp.atomistic.goals.barriers import Diffusion, GivenHop
from invariant_gp.atomistic.goals.crystals import CrystalMinimum
from invariant_gp.atomistic.goals.faults import RelaxedFaults
from invariant_gp.atomistic.goals.phases import Phases
from invariant_gp.atomistic.goals.refinement import Refinement
from invariant_gp.atomistic.goals.relaxation import Relaxation
from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.atomistic.spaces.flexible.cell import StrainedCrystal
from invariant_gp.atomistic.spaces.flexible.fault import RelaxingHalves
from invariant_gp.atomistic.spaces.flexible.hop import Hop
from invariant_gp.atomistic.spaces.flexible.sites import SiteSpace
from invariant_gp.atomistic.spaces.guests import GuestSpace
from invariant_gp.atomistic.spaces.stacking import Stacking
from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.goals.exploration import LowRegion, Percolation, RigidFaults, Survey
from invariant_gp.optimize.goals.minimum import Minimum, WarpedMinimum
from invariant_gp.optimize.record import Record
from invariant_gp.optimize.space import Space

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
