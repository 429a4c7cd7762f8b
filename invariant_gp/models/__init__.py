"""BoTorch models: dense and finite-rank GPs with one interface, and their training and saving."""

from functools import partial

from invariant_gp.support.moved import moved_attribute

__getattr__ = partial(moved_attribute, __name__)
