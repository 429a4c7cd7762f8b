"""BoTorch models: two families under one contract, and how they are trained and saved."""

from functools import partial

from invariant_gp.support.moved import moved_attribute

__getattr__ = partial(moved_attribute, __name__)
