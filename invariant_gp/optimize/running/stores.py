"""The one interface to where a search keeps its results."""

from typing import Any, NamedTuple

from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.optimize.space import Point
from invariant_gp.support.jobs import Outcome


class Entry(NamedTuple):
    """One point in a store.

    Its `state` is `finished` or `failed`, with an `evaluation`; `waiting` for someone to calculate
    it; `unfinished`, while someone does; `unusable` or `crashed`, which `note` explains; or `void`,
    a failure that was not the point's fault.
    """

    point: Point
    state: str = "waiting"
    evaluation: Evaluation | None = None
    note: str = ""
    place: Any = None  # where the store keeps it

    @classmethod
    def of(cls, space: SearchSpace, evaluation: Evaluation) -> "Entry":
        """The entry of a result."""
        state = "finished" if evaluation.ok else "failed"
        return cls(space.unflatten(evaluation.point), state, evaluation)


class Store:
    """Keeps nothing. The log, the folders and the table of `suggest` override what they keep."""

    is_lasting = False  # whether a result outlives the process
    has_free_energies = True  # older ones began with those at zero smearing, and keep to them

    def __init__(self, space: SearchSpace) -> None:
        self.space = space

    def scored(self, evaluation: Evaluation) -> Evaluation:
        """With the value of any properties. The loop puts its optimiser's own in this place."""
        return evaluation

    def read(self) -> list[Entry]:
        """All that earlier calls left."""
        return []

    def with_kept(self, observations: list[Evaluation]) -> list[Evaluation]:
        """These results from elsewhere, after any that earlier calls were given."""
        return observations

    def begin(self, point: Point) -> Entry:
        """Note a point that is to be calculated."""
        return Entry(point)

    def argument(self, entry: Entry) -> Any:
        """What a job is called on."""
        return self.space.argument(entry.point)

    def finish(self, entry: Entry, outcome: Outcome) -> Evaluation:
        """Keep what came of a job, and say what it means."""
        return self.scored(self.comparable(self.space.interpret(entry.point, outcome)))

    def comparable(self, evaluation: Evaluation) -> Evaluation:
        """With the kind of energy that the store's other results have."""
        is_kept = self.has_free_energies
        return evaluation if is_kept else self.space._at_zero_smearing(evaluation)
