"""Image data sets in the IDX format of MNIST."""

import gzip
import math
import struct
from pathlib import Path

import torch
from torch import Tensor


def find(folder: Path, name: str) -> Path | None:
    """The file `name` in `folder`, packed or not, under either of its usual spellings."""
    names = (
        spelling + end for spelling in (name, name.replace("-idx", ".idx")) for end in ("", ".gz")
    )
    return next((folder / file for file in names if (folder / file).is_file()), None)


def read(path: Path) -> Tensor:
    """The bytes of an IDX file, in the shape that its header gives."""
    data = path.read_bytes()
    data = gzip.decompress(data) if path.suffix == ".gz" else data
    start = 4 + 4 * int.from_bytes(data[3:4])
    if data[:3] == b"\0\0\x08" and len(data) > start:
        shape = struct.unpack(f">{data[3]}I", data[4:start])
        if len(data) - start == math.prod(shape):
            return torch.frombuffer(bytearray(data[start:]), dtype=torch.uint8).view(shape)
    raise ValueError(f"{path} is not a whole IDX file of unsigned bytes; fetch it again.")


def load(folder: Path) -> list[tuple[Tensor, Tensor]] | None:
    """Standardised images `(n, 1, 28, 28)` and labels, for training and for testing, if there."""
    kinds = ("images-idx3-ubyte", "labels-idx1-ubyte")
    paths = [find(folder, f"{part}-{kind}") for part in ("train", "t10k") for kind in kinds]
    if None in paths:
        return None
    train, train_labels, test, test_labels = (read(path) for path in paths if path)
    deviation, mean = torch.std_mean(train.float())
    pairs = (train, train_labels), (test, test_labels)
    return [((images[:, None] - mean) / deviation, labels.long()) for images, labels in pairs]
