"""How the CPU kernels are compiled, cached and threaded."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*, inlines: Iterable[ModuleType] = (), **options: Any) -> Callable[[Function], Function]:
    """`numba.njit` without the GIL, with IEEE division, and cached on disk where that is possible.

    numba tries `NUMBA_CACHE_DIR`, the install folder and the user's cache folder, in that order.

    Args:
        inlines: other modules whose functions the kernel calls. numba watches only the kernel's
            own file, so their source goes into the name under which it is cached.
        options: passed to `numba.njit`.
    """
    sources = "".join(inspect.getsource(module) for module in inlines)
    digest = hashlib.sha256(f"{sources}{options}".encode()).hexdigest()[:12]

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest}"
        compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
        try:
            compiled.enable_caching()
        except RuntimeError:
            warnings.warn(
                "No folder is writable for compiled kernels, so each process compiles them again; "
                "set NUMBA_CACHE_DIR to a writable folder.",
                stacklevel=1,
            )
        return cast(Function, compiled)

    return decorate


def follow_torch_threads() -> int:
    """Give this thread's next `parallel=True` kernels torch's thread count, and return it."""
    wanted = torch.get_num_threads()
    threads: int = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    numba.set_num_threads(threads)
    if torch.get_num_threads() != wanted:  # starting numba's pool resets the OpenMP they share
        torch.set_num_threads(wanted)
    return threads
