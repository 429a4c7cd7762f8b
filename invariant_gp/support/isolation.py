"""Working whatever the caller's state, and leaving that of other threads alone."""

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

# Held around the few short changes to process-wide settings that libraries leave no way around.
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
    """The limit is process-wide, so the first thread in sets it and the last one out lifts it."""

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

    A `small` problem gains nothing from torch's threads either, and crawls if a core is busy.
    """
    torch.get_num_threads()  # torch sets up its pool on first use, which would undo the limit
    own_pool = _thread_pools().select(user_api="openmp")
    with _single_blas_thread, own_pool.limit(limits=1 if small else None):
        yield
