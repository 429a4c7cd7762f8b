"""The interface to the places where a search keeps its results."""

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
    """A store that keeps nothing. The log, the folders and the table of `suggest` subclass it."""

    is_lasting = False  # whether a result outlives the process
    has_free_energies = True  # False for older stores, which keep to energies at zero smearing

    def __init__(self, space: SearchSpace) -> None:
        self.space = space

    def scored(self, evaluation: Evaluation) -> Evaluation:
        """Compute an evaluation's value from its properties. `Loop` replaces this method."""
        return evaluation

    def read(self) -> list[Entry]:
        """The entries that earlier runs of the search left in the store."""
        return []

    def with_kept(self, observations: list[Evaluation]) -> list[Evaluation]:
        """The observations that the store kept from earlier runs, followed by these."""
        return observations

    def begin(self, point: Point) -> Entry:
        """Note a point that is to be calculated."""
        return Entry(point)

    def argument(self, entry: Entry) -> Any:
        """The argument that a job gets for an entry."""
        return self.space.argument(entry.point)

    def finish(self, entry: Entry, outcome: Outcome) -> Evaluation:
        """Store a job's outcome, and return its evaluation."""
        return self.scored(self.comparable(self.space.interpret(entry.point, outcome)))

    def comparable(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, with the same kind of energy as the store's other results."""
        is_kept = self.has_free_energies
        return evaluation if is_kept else self.space._at_zero_smearing(evaluation)
