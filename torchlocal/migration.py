"""All that exists only for earlier releases. No other module knows that there was a past."""

from contextlib import AbstractContextManager
from typing import IO, Any


def lenient_load(file: IO[bytes]) -> AbstractContextManager[Any]:
    """Lets a safe load read the extras that 0.2.0 saved and then refused, as plain values."""
    import numpy as np
    import torch

    class Tuple:  # stands in for any class, so that none is imported and no code of it runs
        def __new__(cls, *values: Any) -> Any:
            return values

    names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    file.seek(0)
    known = {
        "collections.defaultdict": lambda *_: {},
        "numpy.dtype": np.dtype,
        "numpy._core.multiarray.scalar": lambda kind, raw: np.frombuffer(raw, kind).item(),
    }
    kinds = [kind for kind in vars(np.dtypes).values() if isinstance(kind, type)]
    stand_ins: list[Any] = [(known.get(name, Tuple), name) for name in names]
    return torch.serialization.safe_globals(stand_ins + kinds if names else [])
