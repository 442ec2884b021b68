"""The arrays of an HDF5 file, which is also what MATLAB writes as version 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from torchlocal.tables import limits
from torchlocal.tables.errors import InputError, quoted
from torchlocal.tables.formats.catalogue import Catalogue, Entry, Key

_DEEPEST = 20  # groups within groups
_NOT_NUMBERS = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}


@contextmanager
def open_hdf5(source: str, file: IO[bytes]) -> Iterator[Catalogue]:
    """Every array that the file itself holds. Links to other files are not followed."""
    with h5py.File(file, "r") as root:
        catalogue: Catalogue = {}
        links: list[Key] = []
        pending: list[tuple[Key, Any, dict[str, Any]]] = [((), root, {})]
        seen = set()
        for key, item, inherited in pending:
            limits.check_size(source, len(pending), limits.MOST_ARRAYS, "arrays or more")
            if item.id in seen or len(key) > _DEEPEST or _NOT_NUMBERS & item.attrs.keys():
                continue
            seen.add(item.id)
            attributes = inherited | _attributes(item)
            if "pandas_type" in attributes:
                problem = "pandas keeps the names of its columns pickled; use to_csv or to_parquet."
                raise InputError(source, problem)
            if isinstance(item, h5py.Group):
                for name in item:
                    kind = item.get(name, getlink=True, getclass=True)
                    links += [(*key, name)] * (kind is h5py.ExternalLink)
                    if kind is h5py.HardLink and name not in ("#refs#", "#subsystem#"):
                        pending.append(((*key, name), item[name], attributes))
            elif not isinstance(item, h5py.Dataset) or not item.size:
                continue
            elif item.is_virtual or item.external:
                links.append(key)
            elif h5py.check_ref_dtype(item.dtype) and "MATLAB_class" in attributes:
                limits.check_size(source, item.size, limits.MOST_ARRAYS, "arrays")
                cells = enumerate(np.ravel(item[()]), 1)
                pending += [((*key, str(n)), root[cell], {}) for n, cell in cells if cell]
            elif attributes.get("MATLAB_class") != b"char":
                catalogue |= _entries(source, key, item, attributes)
        if links and not any(entry.size > 1 for entry in catalogue.values()):
            name = quoted("/".join(links[0]))
            raise InputError(source, f"{name} lies in another file; give that file instead.")
        yield catalogue


def _attributes(item: Any) -> dict[str, Any]:
    """Those that are one number or text."""
    single = [name for name in item.attrs if item.attrs.get_id(name).shape in ((), (1,), (1, 1))]
    return {name: np.ravel(item.attrs[name])[0] for name in single}


def _entries(source: str, key: Key, dataset: Any, attributes: dict[str, Any]) -> Catalogue:
    """A data set, or each field of one that has a compound type."""
    dtype, entries = dataset.dtype, {}
    if dtype.names == ("real", "imag"):  # MATLAB's complex numbers
        return {}
    for field in dtype.names or [None]:
        kind = dtype[field] if field else dtype
        if kind.base.kind in ("fiubS" if field else "fiub") or (
            field and h5py.check_string_dtype(kind)
        ):
            shape = tuple(size for size in dataset.shape + kind.shape if size > 1)
            shape = shape[::-1] if "MATLAB_class" in attributes else shape
            read = partial(_read, source, dataset, field, attributes)
            entries[(*key, field) if field else key] = Entry(shape, read, attributes)
    return entries


def _read(source: str, dataset: Any, field: str | None, attributes: dict[str, Any]) -> NDArray[Any]:
    for shape in (dataset.shape, dataset.chunks or ()):
        limits.check_array(source, shape, dataset.dtype.itemsize)
    array: NDArray[Any] = np.squeeze(dataset[field or ()])
    if field == "Timestamp" and "Start time (ns)" in attributes:  # LUMICKS Bluelake
        return array.astype("timedelta64[ns]")
    if "_FillValue" in attributes:  # this and the next are the conventions of netCDF
        array = np.where(array == attributes["_FillValue"], np.nan, array)
    if attributes.keys() & {"scale_factor", "add_offset"} and not field:
        own = dataset.attrs
        array = array * np.ravel(own.get("scale_factor", 1.0)) + np.ravel(own.get("add_offset", 0))
    return array.T if "MATLAB_class" in attributes else array
