"""Pictures. Every function draws on the matplotlib axes it is given, or new ones, and returns them.

Three-dimensional cells are shown in slices: `plane=(axis, level)` fixes one fractional coordinate.
`unit` labels the cell's lengths. Outliers never set a colour scale or an axis; an arrow marks
that some values lie beyond it.
"""

from invariant_gp.plotting.functions import (
    plot_basis,
    plot_function,
    plot_kernel,
    plot_model,
    plot_orbifold,
)
from invariant_gp.plotting.results import plot_result
from invariant_gp.plotting.scores import plot_parity, plot_progress

__all__ = [
    "plot_basis",
    "plot_function",
    "plot_kernel",
    "plot_model",
    "plot_orbifold",
    "plot_parity",
    "plot_progress",
    "plot_result",
]
