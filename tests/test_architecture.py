"""Who may import whom."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import systems
import torchlocal

ROOT = Path(__file__).parents[1]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.split(".")[0]


def importers(package, of):
    files = (ROOT / package).rglob("*.py")
    return [path.relative_to(ROOT) for path in files if of in imported_packages(path)]


def loaded_by(code):
    code += "\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


def test_a_simulator_knows_no_rule():
    assert importers("systems", of="torchlocal") == []


def test_only_the_command_line_knows_both():
    assert {path.parts[1] for path in importers("torchlocal", of="systems")} == {"cli"}


@pytest.mark.parametrize("package", ["systems", "torchlocal"])
def test_the_installed_packages_need_no_experiment(package):
    assert importers(package, of="experiments") == []


def test_the_rules_load_nothing_heavy():
    names = [name for name in torchlocal.__all__ if name != "Monitor"]
    loaded = loaded_by(f"from torchlocal import {', '.join(names)}")
    assert not loaded & {"matplotlib", "tensorboard", "numba", "systems"}


def test_the_command_line_starts_without_torch():
    assert not loaded_by("import torchlocal.cli") & {"torch", "numpy", "matplotlib"}


@pytest.mark.parametrize("package", [systems, torchlocal])
def test_every_public_name_has_an_example(package):
    public = (getattr(package, name) for name in package.__all__)
    assert [item for item in public if callable(item) and ">>>" not in item.__doc__] == []
