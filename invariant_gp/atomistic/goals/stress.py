"""Noticing a calculator whose stress has the wrong sign."""

import warnings
from collections.abc import Callable, Sequence

from invariant_gp.atomistic.spaces.space import AtomicSpace
from invariant_gp.models.training.evidence import DECISIVE_EVIDENCE
from invariant_gp.optimize.evaluations import Evaluation


def warn_if_stress_is_opposite(
    space: AtomicSpace,
    successes: Sequence[Evaluation],
    log_evidence: Callable[[Sequence[Evaluation]], float],
) -> None:
    """Warn if a model explains the calculations far better with each stress negated."""
    if not space._varies_cell or all(e.gradient is None for e in successes):
        return
    opposite = [space._with_opposite_stress(evaluation) for evaluation in successes]
    if log_evidence(opposite) > log_evidence(successes) + DECISIVE_EVIDENCE:
        warnings.warn(
            "The stress contradicts the energies, and fits them far better with the opposite "
            "sign. As in ASE, it must be negative in a compressed cell; VASP and pw.x print "
            "the opposite. Correct the calculator, and search anew.",
            stacklevel=6,
        )
