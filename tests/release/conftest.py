import functools
import tarfile
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    @functools.cache
    def unpack(release):
        folder = tmp_path_factory.mktemp("stored")
        with tarfile.open(Path(__file__).parent / release / "stored.tar.xz") as archive:
            archive.extractall(folder, filter="data")
        return folder, torch.load(folder / "notes.pt")

    return unpack


@pytest.fixture
def stored(unpacked, release):
    """A folder of the files that the release wrote. Copy one before changing it."""
    return unpacked(release)[0]


@pytest.fixture
def notes(unpacked, release):
    """What each stored file held, and what the release did next with it."""
    return unpacked(release)[1]
