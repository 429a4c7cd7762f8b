"""The one rule for caches: a result is kept while nothing that it was computed from changes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

T = TypeVar("T")

# Kept outside the modules, so that no copy, pickle or state_dict ever carries a cache.
_caches: WeakKeyDictionary[nn.Module, dict[str, tuple["_Stamp", Any]]] = WeakKeyDictionary()
_shared: ContextVar[dict[tuple[int, ...], Any] | None] = ContextVar("shared", default=None)


def remembered(module: nn.Module, name: str, compute: Callable[[], T], *inputs: Tensor) -> T:
    """`compute()`, or its last result if the module's state and the `inputs` are as they were.

    A cached result has no autograd graph, so inputs that require gradients are never cached.
    """
    is_traced = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    if is_traced or any(tensor.is_meta for tensor in inputs):
        return compute()
    cache, stamp = _caches.setdefault(module, {}), _Stamp(module, inputs)
    known = cache.get(name)
    if known is None or not stamp.matches(known[0]):
        with torch.no_grad():
            known = cache[name] = stamp, compute()
    return known[1]


@contextmanager
def one_pass() -> Iterator[None]:
    """A context for a single evaluation, in which `once` lets a kernel's terms share their work."""
    outer = _shared.get()
    token = _shared.set({} if outer is None else outer)
    try:
        yield
    finally:
        _shared.reset(token)


def once(owner: object, x: object, compute: Callable[[], T]) -> T:
    """`compute()`, with its graph. Within `one_pass` it runs once per `owner` and `x` (by id)."""
    shared, key = _shared.get(), (id(owner), id(x), torch.is_inference_mode_enabled())
    if shared is None:
        return compute()
    if key not in shared:
        shared[key] = compute(), owner, x  # holding them keeps their ids from being reused
    return shared[key][0]


class _Stamp:
    """A snapshot of all that a cached result was computed from.

    Parameters and inputs are compared by value, since writing to `.data` leaves their version
    counter unchanged. Buffers may be large, so they are compared by identity and version.
    """

    def __init__(self, module: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        parts = list(module.modules())
        parameters = [p.flatten() for m in parts for p in m._parameters.values() if p is not None]
        self.values = [tensor.detach().clone() for tensor in inputs]
        if parameters:
            self.values.append(torch.cat(parameters).detach())
        self.tables = [table for m in parts for table in m._buffers.values() if table is not None]
        self.versions = [(id(t), 0 if t.is_inference() else t._version) for t in self.tables]
        # Autograd cannot use what was made in inference mode.
        self.kinds = [
            torch.is_inference_mode_enabled(),
            *((v.dtype, v.device) for v in self.values),
        ]

    def matches(self, other: "_Stamp") -> bool:
        if (self.kinds, self.versions) != (other.kinds, other.versions):
            return False
        return all(map(torch.equal, self.values, other.values))
