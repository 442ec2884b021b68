"""Each experiment and benchmark, in its quick mode."""

import json

import numpy as np
import pytest

import experiments
from experiments import benchmarks
from experiments.benchmarks.harness import Bench, peak_memory
from experiments.harness import Run, execute, scripts
from tests import claims


def refuse(constant):
    raise AssertionError(f"numbers.json holds {constant}")


@pytest.mark.parametrize("name", scripts(experiments))
def test_experiment_shows_its_claim(name, tmp_path):
    execute(experiments, name, Run(tmp_path, quick=True))
    assert list(tmp_path.glob("*.png"))
    assert list(tmp_path.glob("tensorboard/**/events.*"))
    numbers = json.loads((tmp_path / "numbers.json").read_text(), parse_constant=refuse)
    getattr(claims, name)(numbers)


@pytest.mark.parametrize("name", scripts(benchmarks))
def test_benchmark_reports(name, tmp_path):
    execute(benchmarks, name, Bench(tmp_path / "report.txt", quick=True))
    assert ": " in (tmp_path / "report.txt").read_text(encoding="utf-8")


def test_ratios_pair_the_rounds(tmp_path):
    bench = Bench(tmp_path / "report.txt")
    assert bench.ratio("speed", [2, 30, 400], [1, 10, 100]) == 3
    assert bench.lines == ["speed: 3 (2 to 4; 30 / 10)"]


def test_a_missing_peer_is_noted(tmp_path):
    bench = Bench(tmp_path / "report.txt")
    assert bench.peer("no_such_peer", "no-such-peer") is None
    assert "pip install no-such-peer" in bench.lines[0]


def test_peak_memory_sees_a_known_allocation():
    assert peak_memory(np.ones, 25_000_000) == pytest.approx(200e6, rel=0.05)
