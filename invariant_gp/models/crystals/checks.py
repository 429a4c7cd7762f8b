"""Warnings about the data in a table of crystals: extensive values, outliers and duplicates."""

import logging
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from invariant_gp.errors import OutlierWarning
from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.models.crystals.model import CrystalGP
from invariant_gp.models.crystals.process import inverse_factor, leave_out, prior_covariance
from invariant_gp.representations.orbits import Orbits

# `warn_if_extensive` compares two untrained GPs, of the values as given and of the values per atom.
TRIAL_ROWS = 8, 200  # the smallest and the largest number of rows that it uses
TRIAL_NOISE = 0.01  # the noise variance of those GPs
PER_ATOM_ERROR_RATIO = 0.75  # it warns if values per atom give less than this share of the error
MAX_DUPLICATE_GAP = 0.5  # standard deviations of y; duplicates that differ by more get a warning
# A down-weighted row is named in a warning if it lies this many standard deviations from its
# prediction. Duplicates may also differ by this many standard deviations of their known noise.
WARNING_DEVIATIONS = 3.0
MAX_LISTED_ROWS = 10  # in a warning; the rest are only counted

logger = logging.getLogger("invariant_gp")


def warn_if_extensive(crystals: Orbits, Y: Tensor, sizes: list[int], stacklevel: int) -> None:
    """Warn if values `n x m` are predicted better as a value per atom times the cell's `sizes`."""
    rows = Y.isfinite().any(1).nonzero()[:, 0]
    rows = rows[:: 1 + len(rows) // TRIAL_ROWS[1]]
    chosen, atoms = crystals.at(rows), torch.tensor(sizes, dtype=Y.dtype)[rows]
    if len(atoms.unique()) < 2:
        return
    prior = prior_covariance(OrbitCovariance(chosen), chosen, chosen)
    for values in Y[rows].T:
        if (known := values.isfinite()).sum() < TRIAL_ROWS[0]:
            continue
        whitener = inverse_factor(prior[known][:, known], torch.tensor(TRIAL_NOISE))
        as_given = _leave_one_out_errors(whitener, values[known]).mean()
        per_atom = (atoms[known] * _leave_one_out_errors(whitener, (values / atoms)[known])).mean()
        if per_atom < PER_ATOM_ERROR_RATIO * as_given:
            return warnings.warn(
                "The values seem to grow with the number of atoms, as a total energy does, but the "
                "model is the same for every supercell. Divide them by the number of atoms.",
                stacklevel=stacklevel + 1,
            )


def _leave_one_out_errors(whitener: Tensor, values: Tensor) -> Tensor:
    centred = values - values.mean()
    return (centred - leave_out(whitener, centred)[0]).abs()


def warn_of_doubtful_rows(
    model: CrystalGP, crystals: Orbits, Y: Tensor, noise: Tensor, labels: Sequence, stacklevel: int
) -> None:
    """Warn of the rows that were left out, were down-weighted, or contradict their duplicates."""

    def listed(is_named: Tensor) -> str:
        names = [str(labels[row]) for row in is_named.nonzero()[:, 0].tolist()]
        rest = f" and {len(names) - MAX_LISTED_ROWS} more" if len(names) > MAX_LISTED_ROWS else ""
        return f"row{'s' * (len(names) > 1)} {', '.join(names[:MAX_LISTED_ROWS])}{rest}"

    remedy = "To keep them in full, give robust=False or --no-robust."
    is_outlier = torch.isin(torch.arange(len(Y)), torch.from_numpy(model.outliers))
    if is_outlier.any():
        message = f"Left out {listed(is_outlier)} as outliers, far from similar crystals' values."
        warnings.warn(f"{message} {remedy}", OutlierWarning, stacklevel=stacklevel + 1)
    mean, std = (part.view_as(Y) for part in model.cross_validated)
    is_far = (model._is_downweighted & ((Y - mean).abs() > WARNING_DEVIATIONS * std)).any(1)
    if is_far.any():
        message = "The values in %s lie far from their predictions, and are down-weighted. %s"
        logger.warning(message, listed(is_far), remedy)

    is_conflicting = _conflicting(model, crystals, Y.where(~is_outlier[:, None], torch.nan), noise)
    if is_conflicting.any():
        message = f"Duplicate structures have very different values in {listed(is_conflicting)}"
        outcome = "Their mean is used, with their scatter as noise. Check them."
        warnings.warn(f"{message}. {outcome}", stacklevel=stacklevel + 1)


def _conflicting(model: CrystalGP, crystals: Orbits, Y: Tensor, noise: Tensor) -> Tensor:
    """Whether each row's crystal has values that differ by far more than their known noise."""
    firsts, margins = crystals.first_equal(), WARNING_DEVIATIONS * noise.sqrt()
    ceilings = (Y + margins).nan_to_num(torch.inf)
    lowest = ceilings.scatter_reduce(0, firsts[:, None].expand_as(Y), ceilings, "amin")
    spreads = torch.stack([process.scale for process in model._processes])
    is_higher = (Y - margins - lowest[firsts] > MAX_DUPLICATE_GAP * spreads).any(1)
    return torch.isin(firsts, firsts[is_higher])
