"""Which model `fit` trains. The manual has the same table, under "Large data"."""

from typing import Literal

from invariant_gp.models.training.subsets import TRAINING_POINTS

DENSE_POINTS = 2000  # above this many points, the finite-rank model is much faster


def choose_model(
    rows: int,
    kernel: str | None,
    *,
    needs_dense: bool,
    has_max_functions: bool,
    has_known_noise: bool,
    has_atoms: bool,
    repeats_few_points: bool,
) -> Literal["dense", "subset", "fourier", "by evidence"]:
    """A dense GP trained on all rows, one trained on a subset, or the finite-rank `FourierGP`.

    With "by evidence", the evidence on a sample of the rows decides between the last two.
    """
    takes_defaults = kernel is None and not has_known_noise
    if needs_dense:
        return "dense"
    if has_max_functions:
        return "fourier"
    if rows <= TRAINING_POINTS:
        return "dense"
    if rows <= DENSE_POINTS:
        return "subset" if takes_defaults else "dense"
    if kernel == "auto" and not has_known_noise:
        return "by evidence"
    return "subset" if takes_defaults and (has_atoms or repeats_few_points) else "fourier"
