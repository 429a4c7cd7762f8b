"""Which goals, and which way of finding minima, suit which spaces of atoms."""

from invariant_gp.atomistic.goals.barriers import Diffusion, GivenHop
from invariant_gp.atomistic.goals.crystals import CrystalMinimum
from invariant_gp.atomistic.goals.exploration import LowRegion, Percolation, RigidFaults
from invariant_gp.atomistic.goals.faults import RelaxedFaults
from invariant_gp.atomistic.goals.phases import Phases
from invariant_gp.atomistic.goals.prediction import Prediction
from invariant_gp.atomistic.goals.refinement import Refinement
from invariant_gp.atomistic.goals.relaxation import Relaxation
from invariant_gp.atomistic.landscapes.relaxed import Relaxations
from invariant_gp.atomistic.potential import AtomicGP
from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.atomistic.spaces.flexible import cell, fault, hop, sites
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.guests import GuestSpace
from invariant_gp.atomistic.spaces.stacking import Stacking
from invariant_gp.atomistic.spaces.system import ChemicalSystem
from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.record import Record

# The goals of `minimize` and of `explore` for each class of space. The nearest base class decides.
# None stands for plain Bayesian optimisation.
GOALS: dict[type, tuple[type[Goal] | None, type[Goal]]] = {
    GuestSpace: (None, Percolation),
    Stacking: (None, RigidFaults),
    CrystalParameters: (Refinement, LowRegion),
    sites.SiteSpace: (Relaxation, Diffusion),
    cell.StrainedCrystal: (Phases, Phases),
    ChemicalSystem: (Prediction, Prediction),
    hop.Hop: (Relaxation, GivenHop),
    fault.RelaxingHalves: (RelaxedFaults, RelaxedFaults),
}


def finder(model: object, space: FlexibleSpace) -> Relaxations:
    """The object that finds the minima and saddles of a flexible space's learned potential."""
    if not isinstance(model, AtomicGP) or not model.is_on(space.features):
        raise ValueError("This model is of other atoms. Give the space that it was fitted on.")
    return Relaxations.of(model, space)


def goal_kind(record: Record) -> type[Goal] | None:
    """The class of a search's goal; None for plain Bayesian optimisation."""
    space = record.space
    kind = next(GOALS[base] for base in type(space).__mro__ if base in GOALS)[record.explores]
    if kind is Refinement and not (len(space.starts) and space.energy_unit):
        return CrystalMinimum if space.energy_unit else None
    return kind
