"""Who may import whom."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest
from torch.optim import Optimizer

import systems
import torchlocal

ROOT = Path(__file__).parents[1]


FLOORS = [{"core"}, {"numerics"}, {"tables"}, {"migrations"}, {"optim"}, {"rules"}, {"networks"}]
FLOORS += [{"control"}, {"plots"}, {"training"}, {"lab"}, {"cli"}]
FLOOR = {name: height for height, names in enumerate(FLOORS) for name in names}


def imported(path):
    """The dotted name of everything that a file imports, wherever in the file."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*above, *module, alias.name] for alias in node.names)


def sources(package):
    return [path for path in (ROOT / package).rglob("*.py*") if path.suffix in (".py", ".pyi")]


def importers(package, of):
    files = sources(package)
    return [path.relative_to(ROOT) for path in files if of in (name[0] for name in imported(path))]


def loaded_by(code):
    code += "\nimport sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


def test_a_simulator_knows_no_rule():
    names = (name for path in sources("systems") for name in imported(path))
    assert {name[1] for name in names if name[0] == "torchlocal"} == {"core"}


def test_only_the_lab_knows_both():
    assert {path.parts[1] for path in importers("torchlocal", of="systems")} == {"lab"}


def test_every_folder_has_a_floor():
    assert {path.parent.name for path in ROOT.glob("torchlocal/*/__init__.py")} == set(FLOOR)


@pytest.mark.parametrize("folder", sorted(FLOOR))
def test_imports_run_only_downwards(folder):
    names = (name for path in sources(f"torchlocal/{folder}") for name in imported(path))
    used = {name[1] for name in names if name[0] == "torchlocal"} - {folder}
    assert {other for other in used if FLOOR.get(other, len(FLOORS)) >= FLOOR[folder]} == set()


def test_the_lab_neither_prints_nor_exits():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in sources("torchlocal/lab"))
    calls = {ast.unparse(n.func) for t in trees for n in ast.walk(t) if isinstance(n, ast.Call)}
    assert not calls & {"print", "exit", "sys.exit", "SystemExit"}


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


def test_no_modules_import_each_other():
    """Not even within a function or for types. A package's own `__init__` may list its modules."""
    files = [path for package in ("systems", "torchlocal") for path in sources(package)]
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in files}
    modules = {name: path for name, path in modules.items() if name[-1] != "__init__"}
    graph = {
        name: {tuple(one[:size]) for one in imported(path) for size in (-1, 9)} & modules.keys()
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_root_holds_only_the_product():
    if not (ROOT / ".git").exists():
        pytest.skip("needs a checkout, to tell the product from what it has written")
    files = subprocess.run(["git", "ls-files"], cwd=ROOT, capture_output=True, text=True).stdout
    folders = {name.partition("/")[0] for name in files.splitlines() if "/" in name}
    assert folders == {".ci", "docs", "experiments", "systems", "tests", "torchlocal"}


def test_no_rule_is_deep_or_has_two_bases():
    public = (getattr(torchlocal, name) for name in torchlocal.__all__)
    rules = [kind for kind in public if isinstance(kind, type) and issubclass(kind, Optimizer)]
    assert len(rules) >= 8
    for rule in rules:
        ours = rule.__mro__[: rule.__mro__.index(Optimizer)]
        assert len(ours) <= 4 and all(len(kind.__bases__) == 1 for kind in ours), rule
