"""Read the arrays of .npy, .npz and .pt files without running anything that they hold."""

import pickle
from collections.abc import Mapping
from typing import IO
from zipfile import ZipFile

from numpy.lib import format as npy

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError
from torchlocal.tables.formats.catalogue import Catalogue, Entry

_NEVER_UNPICKLED = "it holds Python objects, which are never loaded because they can run code"


def read_npy(source: str, file: IO[bytes]) -> Catalogue:
    """The array in `file`, or its fields if it has named ones. The header is checked first."""
    version = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(source, f"{_NEVER_UNPICKLED}; save np.asarray(values, dtype=float).")
    limits.check_array(source, shape, dtype.itemsize)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return {(name,): Entry.of(array[name] if name else array) for name in dtype.names or [""]}


def read_npz(source: str, archive: ZipFile) -> Catalogue:
    """Every array in `archive`, by name."""
    arrays: Catalogue = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            for (field,), entry in read_npy(source, file).items():
                arrays[(field or member.removesuffix(".npy"),)] = entry
    return arrays


def read_pt(source: str, file: IO[bytes]) -> Catalogue:
    """The tensor in `file`, or those of a dictionary, through torch's safe loader."""
    import torch

    try:
        saved = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        problem = f"{_NEVER_UNPICKLED}; save a tensor or a dictionary of tensors with torch.save."
        raise InputError(source, problem) from None
    entries = saved if isinstance(saved, Mapping) else {"": saved}
    tensors = {str(name): v for name, v in entries.items() if isinstance(v, torch.Tensor)}
    # An expanded or sparse tensor is far larger than its file.
    limits.check_array(source, [sum(tensor.numel() for tensor in tensors.values())])
    return {
        (name,): Entry.of((t if t.is_complex() else t.double()).to_dense().numpy(force=True))
        for name, t in tensors.items()
    }
