"""How the CPU kernels are compiled, cached and threaded."""

import hashlib
import inspect
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])
DiskCache: Any = FunctionCache  # which has no annotations
_POOL = threading.Lock()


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
            compiled._cache = _Cache(function)
        except (RuntimeError, OSError):
            _warn_uncached("no folder is writable")
        return cast(Function, compiled)

    return decorate


@contextmanager
def thread_pool(most: int) -> Iterator[int]:
    """Lend numba's pool to `parallel=True` kernels, with torch's thread count up to `most`.

    Gives the number of threads. At 1 the caller must run a serial kernel: another thread may hold
    the pool, and numba's `workqueue` layer aborts the process if two enter it.
    """
    wanted = torch.get_num_threads()
    threads: int = min(most, wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads < 2 or not _POOL.acquire(blocking=False):
        yield 1
        return
    try:
        numba.set_num_threads(threads)
        if torch.get_num_threads() != wanted:  # starting numba's pool resets the OpenMP they share
            torch.set_num_threads(wanted)
        yield threads
    finally:
        _POOL.release()


class _Cache(DiskCache):  # type: ignore[misc]
    """A disk cache whose failures, such as a full disk, cost a compilation and not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()  # empties a damaged index, so that the kernel can be saved again
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            _warn_uncached(getattr(error, "strerror", None) or "the cache is damaged")


def _warn_uncached(cause: str) -> None:
    warnings.warn(
        f"Compiled kernels cannot be stored ({cause}), so each process compiles them again; "
        "set NUMBA_CACHE_DIR to a writable folder.",
        stacklevel=1,
    )
