"""The disk cache of the kernels, on a two-file package made for the purpose."""

import errno
import importlib
import os
import subprocess
import sys

import numba
import pytest

KERNELS = """
import law
from systems._jit import kernel

@kernel(inlines=[law])
def apply(x):
    return law.scale(x)
"""
LAW = """
from numba.extending import register_jitable

@register_jitable
def scale(x):
    return {} * x
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """`install(factor)` writes the package and imports it afresh, as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    (tmp_path / "kernels.py").write_text(KERNELS)

    def load(factor):
        (tmp_path / "law.py").write_text(LAW.format(factor))
        for name in ("law", "kernels"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("kernels").apply

    yield load
    for name in ("law", "kernels"):
        sys.modules.pop(name, None)


def test_the_cache_is_used_until_an_inlined_file_changes(install):
    assert install(2)(1.0) == 2
    again = install(2)
    assert again(1.0) == 2
    assert again.stats.cache_hits
    assert install(30)(1.0) == 30


# A file in the place of a folder stops even root, whom permissions do not.
@pytest.mark.skipif(sys.platform != "linux", reason="finds the user's cache by XDG_CACHE_HOME")
class TestReadOnlyInstall:
    def test_it_caches_in_the_users_folder(self, install, tmp_path):
        (tmp_path / "__pycache__").touch()
        assert install(2)(1.0) == 2
        assert list((tmp_path / "user").rglob("*.nbi"))

    def test_with_nowhere_to_write_it_runs_and_says_so(self, install, tmp_path):
        (tmp_path / "__pycache__").touch()
        (tmp_path / "user").touch()
        with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
            assert install(2)(1.0) == 2


def test_a_full_disk_costs_only_the_cache(install, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    apply = install(2)
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.warns(UserWarning, match="No space left.*set NUMBA_CACHE_DIR"):
        assert apply(1.0) == 2


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_cache_that_was_cut_short_is_replaced(install, tmp_path, suffix, kept):
    install(2)(1.0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert install(2)(1.0) == 2
    again = install(2)
    assert again(1.0) == 2
    assert again.stats.cache_hits


TWO_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import numba, torch
from systems import ActiveNematic, FokkerPlanck, Harmonic

torch.set_num_threads(2)
nematic = ActiveNematic(0.1 * torch.rand(3, 128, 128), steps=4)
densities = FokkerPlanck(Harmonic(), (-8, 8, 99), 50, 0.1, [1, 2], substeps=99)
systems = [nematic, densities]
alone = [system() for system in systems]
with ThreadPoolExecutor(4) as pool:
    together = pool.map(lambda system: system(), 4 * systems)
print(numba.threading_layer(), all(map(torch.equal, together, 4 * alone)))
"""


def test_threads_may_simulate_at_once_under_the_layer_that_macos_has(request):
    output = subprocess.check_output(
        [sys.executable, "-c", TWO_THREADS],
        cwd=request.config.rootpath,
        env={**os.environ, "NUMBA_NUM_THREADS": "4", "NUMBA_THREADING_LAYER": "workqueue"},
        text=True,
    )
    assert output.split() == ["workqueue", "True"]


def test_starting_the_pool_leaves_torch_its_thread_count(request):
    program = (
        "import numba, torch; from systems._jit import thread_pool; torch.set_num_threads(2)\n"
        "with thread_pool(8) as n: print(n, numba.get_num_threads(), torch.get_num_threads())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=request.config.rootpath,
        env={**os.environ, "NUMBA_NUM_THREADS": "4"},
        text=True,
    )
    assert output.split() == ["2", "2", "2"]
