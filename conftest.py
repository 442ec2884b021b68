import gc
import signal

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests import cases

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the suite runs one process on each core
threadpool_limits(1, "blas")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
gc.set_threshold(50_000)  # or the collector searches torch's modules again and again


def pytest_addoption(parser):
    parser.addoption(
        "--pretend",
        action="store_true",
        help="put the shared cases on a pretend accelerator that has no float64",
    )
    parser.addoption("--cuda", action="store_true", help="put the shared cases on the GPU")


def pytest_configure(config):
    if config.getoption("--pretend"):
        from experiments.benchmarks import _pretend

        _pretend.install()
        _pretend.machine.float64 = False
        cases.DEVICE = "pretend"
    if config.getoption("--cuda"):
        cases.DEVICE = "cuda"


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def float64():
    """Make float64 the default dtype for one test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def shared_data(request):
    """The folder of outside data beside the project, which is not distributed with it."""
    folder = request.config.rootpath.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the outside data in ../shared/data")
    return folder


@pytest.fixture
def all_is_large(monkeypatch):
    """Send small inputs down the paths that only large ones take."""
    for name, size in {
        "torchlocal.training.checkpoint.LARGE": 0,
        "torchlocal.control.field.steps.LARGE": 0,
        "torchlocal.numerics.smoothing.LONG": 8,
        "torchlocal.numerics.smoothing.LONGEST_DIRECT_KERNEL": 1,
        "torchlocal.control.screening.mixups.MOST_ROWS": 8,
        "torchlocal.networks.alignment.backward.feedback.LARGEST": 4,
        "torchlocal.networks.alignment.graph.kernels._CACHED": 4,
        "systems.particles.hopping.CACHED": 64,
    }.items():
        monkeypatch.setattr(name, size)


@pytest.fixture
def blank_pictures(monkeypatch):
    """Drawing takes most of a command's time, so tests of other things leave it out."""
    from torchlocal.plots import style

    blank = style.page((0.2, 0.2))
    monkeypatch.setattr("torchlocal.lab.picture.result", lambda *_: blank)
    monkeypatch.setattr("torchlocal.Monitor.finish", lambda *_: None)
    monkeypatch.setattr("torchlocal.lab.views.DefectView.frames", lambda *_: None)
    monkeypatch.setattr("torchlocal.lab.views.FieldView.frames", lambda *_: None)
