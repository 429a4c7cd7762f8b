"""A user's table as a store. Its rows without a value are pending."""

from torch import Tensor

from invariant_gp.io.tables import Table
from invariant_gp.optimize.optimizer import Optimizer
from invariant_gp.optimize.running.loop import Loop
from invariant_gp.optimize.running.stores import Entry, Store
from invariant_gp.optimize.space import Space


class TableStore(Store):
    """A store that reads a table whose input columns are the space's encoded points."""

    space: Space

    def __init__(self, space: Space, table: Table) -> None:
        self.space, self._table = space, table

    def read(self) -> list[Entry]:
        """The rows: results, failures, and then pending points."""
        space, table = self.space, self._table
        known = [
            space.evaluation(space.decode(x), float(y), self._gradient(row))
            for row, (x, y) in enumerate(zip(table.X, table.Y, strict=True))
        ]
        known += [space.evaluation(space.decode(x), None) for x in table.failed]
        return [Entry.of(space, e) for e in known] + [Entry(space.decode(x)) for x in table.pending]

    def _gradient(self, row: int) -> dict[str, Tensor] | None:
        if self._table.forces is None:
            return None
        slopes, dim = -self._table.forces[row], self.space.site_group.dim
        # The table may lack derivatives along the columns after the site's.
        return dict(zip(self.space.parameters, [slopes[:dim], *slopes[dim:]], strict=False))


def next_rows(optimizer: Optimizer, table: Table, count: int) -> Tensor:
    """The `count x D` points to calculate, besides those that the table has."""
    loop = Loop(optimizer, TableStore(optimizer.space, table), budget=float("inf"))
    entries = loop.hand_out(len(table.pending) + count)
    return optimizer.space.as_inputs([entry.point for entry in entries])
