"""Contexts that isolate random, autograd and thread-pool state from callers and other threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch.overrides import TorchFunctionMode

RANDOM_FUNCTIONS = {torch.rand, torch.randn, torch.randint, torch.randperm, torch._standard_gamma}
RANDOM_FUNCTIONS |= {torch.normal, torch.multinomial, torch.Tensor.normal_, torch.Tensor.uniform_}
FILLED_LIKE: dict[Any, Any] = {
    torch.rand_like: torch.Tensor.uniform_,
    torch.randn_like: torch.Tensor.normal_,
}

# This lock is held during the few short changes to process-wide settings that libraries force.
process_settings = threading.RLock()

_thread_pools = cache(ThreadpoolController)


class seeded(TorchFunctionMode):
    """A context in which this thread's draws, BoTorch's included, use a generator of their own."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in FILLED_LIKE:
            return FILLED_LIKE[function](
                torch.empty_like(*args, **kwargs), generator=self._generator
            )
        if function in RANDOM_FUNCTIONS and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self._generator}
        return function(*args, **kwargs)


@contextmanager
def with_autograd() -> Iterator[None]:
    """Undo any `no_grad` or `inference_mode` around this block or function."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class _SingleBlasThread:
    """Limits BLAS to one thread.

    The limit is process-wide, so the first thread to enter sets it and the last to exit lifts it.
    """

    def __init__(self) -> None:
        self._users, self._limit = 0, ExitStack()

    def __enter__(self) -> None:
        with process_settings:
            if not self._users:
                self._limit.enter_context(_thread_pools().select(user_api="blas").limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with process_settings:
            self._users -= 1
            if not self._users:
                self._limit.close()


_single_blas_thread = _SingleBlasThread()


@contextmanager
def quiet_numerics(small: bool = False) -> Iterator[None]:
    """Keep SciPy's idle threads from starving torch's.

    With `small`, torch gets one thread too: a small problem gains nothing from more, and they make
    it very slow if a core is busy.
    """
    torch.get_num_threads()  # torch sets up its pool on first use, which would undo the limit
    own_pool = _thread_pools().select(user_api="openmp")
    with _single_blas_thread, own_pool.limit(limits=1 if small else None):
        yield
