"""Read the arrays of .npy, .npz and .pt files without running anything that they hold."""

import math
import pickle
import warnings
from collections.abc import Mapping
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from . import limits, roles
from .errors import InputError, listed, quoted
from .table import Heading, Table
from .units import split_unit

Arrays = dict[str, NDArray[Any]]

_NEVER_UNPICKLED = "it holds Python objects, which are never loaded because they can run code"


def read_npy(source: str, file: IO[bytes]) -> Arrays:
    """The array in `file`, or its fields if it has named ones. The header is checked first."""
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(source, f"{_NEVER_UNPICKLED}; save np.asarray(values, dtype=float).")
    limits.check_size(source, math.prod(shape), limits.MOST_NUMBERS, "numbers")
    limits.check_size(source, math.prod(shape) * dtype.itemsize, limits.MOST_BYTES, "bytes")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return {name: array[name] for name in dtype.names} if dtype.names else {"": array}


def read_npz(source: str, archive: ZipFile) -> Arrays:
    """Every array in `archive`, by name."""
    arrays = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            for field, array in read_npy(source, file).items():
                arrays[field or member.removesuffix(".npy")] = array
    return arrays


def read_pt(source: str, file: IO[bytes]) -> Arrays:
    """The tensor in `file`, or those of a dictionary, through torch's safe loader."""
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):  # about pickle protocols
            saved = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        problem = f"{_NEVER_UNPICKLED}; save a tensor or a dictionary of tensors with torch.save."
        raise InputError(source, problem) from None
    entries = saved if isinstance(saved, Mapping) else {"": saved}
    tensors = {str(name): v for name, v in entries.items() if isinstance(v, torch.Tensor)}
    # An expanded or sparse tensor is far larger than its file.
    limits.check_size(
        source, sum(t.numel() for t in tensors.values()), limits.MOST_NUMBERS, "numbers"
    )
    return {
        name: (tensor if tensor.is_complex() else tensor.double()).to_dense().numpy(force=True)
        for name, tensor in tensors.items()
    }


def tabulate(source: str, arrays: Arrays, name: str | None) -> Table:
    """One table from the array `name` and its times, or from all arrays if they are columns."""
    chosen = _choose(source, {k: array for k, array in arrays.items() if array.size > 1}, name)
    for array in chosen.values():
        if array.dtype.kind not in "fiub":
            raise InputError(source, f"it holds {array.dtype.name} values; save real numbers.")
    *_, (last_name, last) = chosen.items()
    limits.check_size(source, sum(a.size for a in chosen.values()), limits.MOST_NUMBERS, "numbers")
    values = np.concatenate([a.reshape(len(a), -1) for a in chosen.values()], axis=1, dtype=float)
    named = [k for k, array in chosen.items() if array.ndim == 1 and k and not k.startswith("arr_")]
    headings = [Heading(*split_unit(k), (k,)) if k in named else Heading() for k in chosen]
    return Table(
        source,
        values,
        np.arange(1, len(values) + 1),
        tuple(headings) if named else (),
        line_noun="row",
        field_shape=last.shape[1:] if last.ndim > 2 else (),
        notes=(f"Read the array {quoted(last_name)}.",) * (last.ndim > 1 and len(arrays) > 1),
    )


def _choose(source: str, arrays: Arrays, name: str | None) -> Arrays:
    """Arrays of one length, of which only the last may have more than one axis."""
    if not arrays:
        problem = "it holds no array of two or more numbers; save one with time as its first axis."
        raise InputError(source, problem)
    if name is None and {(a.ndim, len(a)) for a in arrays.values()} == {
        (1, len(next(iter(arrays.values()))))
    }:
        return arrays
    clocks = [k for k in arrays if roles.count_known([k], roles.CLOCKS)]
    others = [k for k in arrays if k not in clocks]
    if name is None and len(others) == 1:
        name = others[0]
    if name is None or name not in arrays:
        cause = "it holds several arrays" if name is None else f"no array is named {quoted(name)}"
        found = listed([f"{quoted(k)} {array.shape}" for k, array in arrays.items()])
        raise InputError(source, f"{cause}; choose from {found} with --array NAME.")
    rows = len(arrays[name])
    times = {k: arrays[k].ravel() for k in clocks if k != name and arrays[k].size == rows}
    if clocks and not times and name not in clocks:
        problem = (
            f"{quoted(name)} has {rows} rows but {quoted(clocks[0])} has {arrays[clocks[0]].size} "
            "times; save one time for each row, with time as the first axis."
        )
        raise InputError(source, problem)
    return times | {name: arrays[name]}
