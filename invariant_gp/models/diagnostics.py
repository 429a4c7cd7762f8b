"""Noticing when the data contradict the group, or each other."""

import warnings

import torch
from torch import Tensor

from invariant_gp.errors import SymmetryWarning
from invariant_gp.kernels.lattice import translation_group
from invariant_gp.models.data import Data
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import is_energy
from invariant_gp.models.training.dense import leave_one_out, train
from invariant_gp.models.training.evidence import DECISIVE_EVIDENCE
from invariant_gp.symmetry.group import CrystalGroup

MAX_POINTS = 300  # rows that a check trains its own models on, which bounds its cost
MIN_OBSERVATIONS = 4  # values and force components; with fewer, error bars cannot be calibrated
MIN_POINTS = 8  # points needed to check the values and the gradients against each other
MAX_SLOPE_RATIO = 10.0  # no slope should exceed the steepest observed one by this factor
MIN_UNEXPLAINED_SHARE = 1e-3  # of the variance; a better fit casts no doubt on the group


def warn_if_contradicted(X: Tensor, Y: Tensor, group: CrystalGroup, unexplained: float) -> None:
    """If the fit left variance unexplained, see whether a usual mistake explains it better."""
    if unexplained < MIN_UNEXPLAINED_SHARE or len(X) < 12:
        return
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:MAX_POINTS]
    X, Y = X[rows].detach(), Y[rows].detach()
    points, further = X[:, : group.dim], X[:, group.dim :]

    def evidence(x: Tensor, hypothesis: CrystalGroup) -> float:
        return train(InvariantGP(torch.cat([x, further], 1), Y, hypothesis, kernel="spectral"))

    stated = evidence(points, group)
    cartesian = evidence(group.to_fractional(points), group)
    periodic = evidence(points, translation_group(group)) if len(group.rotations) > 1 else stated
    if cartesian > max(stated, periodic) + DECISIVE_EVIDENCE:
        message = (
            f"The data fit {group.name} far better if X is Cartesian, but X must be fractional. "
            "Convert it with `group.to_fractional`."
        )
    elif periodic > stated + DECISIVE_EVIDENCE:
        message = (
            f"The data contradict the symmetry of {group.name}: a merely periodic model explains "
            "them far better. The wrong origin is the usual cause, then the wrong setting or "
            "cell, such as 120 degrees for 60. If X is a position, detect the group from the "
            "structure. If it is a shift between two halves, the slab's own group is not the right "
            "one: use `Stacking(slab).group`. Or fit with symmetry_breaking=True."
        )
        if group.dim > 1 and not further.numel():
            # The search is imported only here, since few fits contradict their group.
            from invariant_gp.models.group_finding.search import best_group

            found = best_group(points, Y.reshape(len(Y), -1)[:, 0], group.cell)
            message += f" {found} `find_group` gives that group, with its origin."
    elif unexplained > 0.8 and len(X) >= 40:
        message = (
            f"Under the symmetry of {group.name} the data look like noise. Check the origin, the "
            "setting and that X is fractional. If they are right, the field needs more points."
        )
    else:
        return
    warnings.warn(message, SymmetryWarning, stacklevel=4)


def warn_if_gradients_disagree(
    X: Tensor, Y: Tensor, gradients: Tensor, group: CrystalGroup
) -> None:
    """Compare gradients with those that the values imply; a joint fit would see only noise."""
    X, Y, given = X[:MAX_POINTS], Y[:MAX_POINTS], gradients[:MAX_POINTS]
    known = ~given.isnan()
    if len(X) < MIN_POINTS or not known.any():
        return
    model = InvariantGP(X, Y, group)
    train(model)
    mean, std = model.predict_gradient(X)
    if (given - mean)[known].norm() > max(0.3 * given[known].norm(), 3 * std[known].norm()):
        warnings.warn(
            "The gradients disagree with the values. They must be Cartesian, in units of y per "
            "cell unit, and a force is minus the gradient.",
            stacklevel=3,
        )


def warn_if_values_outrun_gradients(values: Tensor, gradients: Tensor, group: CrystalGroup) -> None:
    """Check a few values, too few to check each other, against the gradients at many points."""
    steepest = gradients[:, : group.dim].nan_to_num().norm(dim=1).max()
    reach = MAX_SLOPE_RATIO * steepest * group.domain.size
    if len(values) < MIN_POINTS <= len(gradients) and values.max() - values.min() > reach:
        warnings.warn(
            "The values differ far more than the forces allow. Check them for a gross error, and "
            "that the forces are in units of y per cell unit.",
            stacklevel=4,
        )


def warn_if_too_few(data: Data, group: object, baseline: object, stacklevel: int) -> None:
    """Warn if neither the data, a unit nor a baseline tell how much the function varies."""
    known = [data.Y[:, 0], *([] if data.slopes is None else [data.slopes])]
    count = sum(int(part.isfinite().sum()) for part in known)
    if count < MIN_OBSERVATIONS and baseline is None and not is_energy(group):
        warnings.warn(
            f"With fewer than {MIN_OBSERVATIONS} values, the model cannot know how much the "
            "function varies, so its error bars may be far too small. Give more points.",
            stacklevel=stacklevel + 1,
        )


def unexplained_share(model: InvariantGP) -> float:
    """The worst output's leave-one-out error, as a share of its variance."""
    return float(leave_one_out(model)[0].square().mean(-1).max())
