"""The disk cache of the kernels, on a two-file package made for the purpose."""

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


def test_starting_the_pool_leaves_torch_its_thread_count(request):
    program = (
        "import numba, torch; from systems._jit import follow_torch_threads;"
        "torch.set_num_threads(2);"
        "print(follow_torch_threads(), numba.get_num_threads(), torch.get_num_threads())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=request.config.rootpath,
        env={**os.environ, "NUMBA_NUM_THREADS": "4"},
        text=True,
    )
    assert output.split() == ["2", "2", "2"]
