"""Which goals suit which spaces."""

from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.goals.composite import Composite
from invariant_gp.optimize.goals.exploration import Survey
from invariant_gp.optimize.goals.minimum import Minimum, WarpedMinimum
from invariant_gp.optimize.goals.screening import CompositeScreening, Screening
from invariant_gp.optimize.pool import CrystalPool
from invariant_gp.optimize.record import Record
from invariant_gp.support import plugins


def goal_for(record: Record, seed: int) -> Goal:
    """The goal that suits a record's space and options. The space's plugin may supply its own."""
    space = record.space
    if isinstance(space, CrystalPool):
        return (CompositeScreening if record.aims else Screening)(record, seed)
    if record.aims:
        return Composite(record, seed)
    kind = plugins.load(space._plugin).goal_kind(record) if space._plugin else None
    if kind is None and record.explores:
        kind = Survey
    elif kind is None:
        kind = Minimum if space.energy_unit or record.baseline is not None else WarpedMinimum
    return kind(record, seed)
