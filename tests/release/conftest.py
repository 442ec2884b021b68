import tarfile
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A folder of the files that the release wrote. Copy one before changing it."""
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(Path(__file__).parent / "frozen" / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="session")
def notes(stored):
    """What each stored file held, and what the release did next with it."""
    return torch.load(stored / "notes.pt")
