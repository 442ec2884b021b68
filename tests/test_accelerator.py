"""An accelerator gives what the CPU gives: the pretend one under `--pretend`, or else CUDA."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import systems
from experiments.benchmarks._pretend import machine
from experiments.benchmarks.devices import count
from tests import gpu
from tests.cases import all_cases, is_pretending
from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment, Monitor, optimizer_for, train
from torchlocal.core import memory

DEVICE = "pretend" if is_pretending() else "cuda"
CASES = all_cases(on_cpu=True)
pytestmark = pytest.mark.skipif(
    not (is_pretending() or torch.cuda.is_available()), reason="needs --pretend or a GPU"
)
only_pretend = pytest.mark.skipif(not is_pretending(), reason="needs --pretend")


@pytest.fixture
def with_float64(monkeypatch, float64):
    monkeypatch.setattr(machine, "float64", True)


@only_pretend
def test_it_refuses_what_a_real_device_refuses():
    values = torch.arange(3.0, device=DEVICE)
    assert (values * torch.tensor(2.0)).tolist() == [0, 2, 4]
    with pytest.raises(RuntimeError, match="mixes"):
        values + torch.ones(3)
    with pytest.raises(TypeError, match="no float64"):
        values.double()
    with pytest.raises(TypeError, match="numpy"):
        values.numpy()
    assert count(lambda: float((values[1:] + 1).sum())) == (2, 1)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_run_that_moves_there_learns_as_on_the_cpu(case):
    def learned(device):
        torch.manual_seed(0)
        module = case.module()
        optimizer = case.rule(module)
        for place in ("cpu", device):
            optimizer.zero_grad()
            case.trial(module.to(place))
            optimizer.step()
        if case.physical:
            train(module, optimizer, 0)
        return torch.cat([p.detach().flatten() for p in module.parameters()])

    ours = learned(DEVICE)
    assert ours.device.type == DEVICE
    assert ours.isfinite().all()
    if is_pretending() or not case.random:  # a GPU draws other numbers
        assert_close(ours.cpu(), learned("cpu"), rtol=1e-3, atol=1e-3)


def faulty(protocol):
    """A late, noisy bead that starts in its trap, seen by a sensor with a glitch."""
    rows = [protocol[0] + 0.1]
    for trap in protocol.roll(1, 0):
        rows.append(0.7 * rows[-1] + 0.4 * trap)
    seen = torch.stack(rows) + 0.01 * torch.randn(65, *protocol.shape[1:])
    return seen.index_fill(0, torch.randint(5, 60, (1,)), 9.0)


@pytest.mark.parametrize(
    "model",
    [lambda: systems.Bead(64, 0.1, [0.2, 0.3]), lambda: systems.BlackBox(64, 0.1)],
    ids=["beads", "black-box"],
)
@pytest.mark.filterwarnings("ignore:.*is wild in row")
def test_an_apparatus_is_fitted_logged_and_resumed(model, tmp_path):
    def run(device, trials, **options):
        torch.manual_seed(0)
        system = systems.Apparatus(lambda rows: faulty(torch.as_tensor(rows)), model()).to(device)
        rule = optimizer_for(system, torch.linspace(0, 1, 65), bounds=(-2, 2), max_step=0.5)
        return train(system, rule, trials, **options).loss

    with Monitor(tmp_path, pictures_every=0) as monitor:
        run(DEVICE, 5, monitor=monitor, checkpoint=tmp_path / "run.pt")
    resumed = run("cpu", 6, checkpoint=tmp_path / "run.pt")
    assert resumed == pytest.approx(run("cpu", 6), rel=1e-2)


SCANNED = {
    "bead": lambda n: systems.Bead(n, 0.1, [0.2, 0.3]),
    "markov": lambda n: systems.MarkovChain([0.2, 0.8], n),
    "linear": lambda n: systems.LinearForces(torch.eye(2), n, 0.1),
    "line": lambda n: systems.Membrane(7, n, 0.1, initial=torch.randn(2, 7)),
    "sheet": lambda n: systems.Membrane((3, 4), n, 0.1, 0.7, initial=torch.randn(3, 4)),
    "ensemble": lambda n: systems.Langevin(
        systems.Harmonic(None), 9, n, 0.1, [1, 0.5], start=[(0, 1), (1, 2)], substeps=2
    ),
}


@only_pretend
@pytest.mark.parametrize("make", SCANNED.values(), ids=SCANNED)
def test_a_scan_gives_the_rows_of_the_loop_in_a_few_more_launches(make, with_float64):
    system = make(37)
    protocol = system.protocol.detach() + 0.3 * torch.rand_like(system.protocol)
    protocol = getattr(system, "project", torch.clone)(protocol)
    expected = system.simulate(protocol)
    assert_close(system.to(DEVICE).simulate(protocol).cpu(), expected, rtol=1e-10, atol=1e-12)
    (launches, waits), (more, more_waits) = count(system), count(make(4 * 37).to(DEVICE))
    assert more - launches < 40
    assert more_waits == waits


@only_pretend
def test_the_pretend_device_conjugates():
    values = torch.randn(4, dtype=torch.complex64)
    assert_close((values.to(DEVICE) * values.to(DEVICE).conj()).cpu(), values * values.conj())


@only_pretend
def test_a_step_on_a_field_takes_no_more_launches_for_a_longer_movie():
    def launches(steps):
        def rod(light):
            return torch.cat([torch.zeros(1, 48), torch.as_tensor(light)]).cumsum(0)

        lab = systems.Apparatus(rod, systems.BlackBox(steps, 1, 48, 48)).to(DEVICE)
        rule = optimizer_for(
            lab, rod(torch.linspace(0, 3, 48).sin().expand(steps, 48)), bounds=(0, 4)
        )
        for _ in range(3):
            lab()
            rule.step()
        assert rule.stencil is not None
        lab()
        return count(rule.step)[0]

    assert launches(160) <= 1.05 * launches(40)


@only_pretend
def test_a_run_is_held_to_the_memory_of_its_device(monkeypatch):
    monkeypatch.setattr(machine, "memory", 2**16)
    monkeypatch.setattr(memory, "_own", memory._own.__wrapped__)
    bead = systems.Bead(1000, 0.1, 0.2)
    with pytest.raises(ValueError, match=r"pretend:0 has .* fewer steps"):
        bead.to(DEVICE)()


def travelling(m, h):
    return m.far(h.tanh().to(m.far.weight.device)).tanh().to(h.device)


def recurrent(kind, width=6, **options):
    def with_last_state(m, h):
        tokens, state = m.cell(h)
        return tokens + sum(part.mean() for part in state)

    return zoo.between(with_last_state, width, cell=kind(6, 6, 2, **options))


@pytest.mark.parametrize("method", ["exact", "fa", "dfa"])
@pytest.mark.parametrize(
    ("make", "moved"),
    [
        (lambda: recurrent(nn.LSTM), ""),
        (lambda: recurrent(nn.LSTM, 8, bias=False, proj_size=4, bidirectional=True), ""),
        (lambda: recurrent(nn.GRU, batch_first=True, dropout=0.3 * is_pretending()), ""),
        (lambda: recurrent(nn.RNN, nonlinearity="relu"), ""),
        (lambda: zoo.between(travelling, far=nn.Linear(6, 6)), "far"),
    ],
    ids=["lstm", "projected", "gru", "rnn", "two-devices"],
)
def test_a_network_has_the_updates_that_it_has_on_the_cpu(make, moved, method):
    def updates(model):
        FeedbackAlignment(model, 0.1, method)
        torch.manual_seed(0)
        model(x.to(model.first.weight.device)).square().sum().backward()
        return [parameter.grad.cpu() for parameter in model.parameters()]

    model, x = make(), torch.randn(3, 2, 6)
    there = copy.deepcopy(model)
    there.get_submodule(moved).to(DEVICE)
    assert_close(updates(there), updates(model), rtol=1e-3, atol=1e-4)


def test_a_measurement_there_rewinds_the_cpus_generator_too(monkeypatch):
    # The pretend device draws from the CPU's generator, which a real one would not restore.
    monkeypatch.setattr(torch.get_device_module(DEVICE), "set_rng_state", lambda *_: None)
    model = zoo.mlp().to(DEVICE)
    optimizer, before = FeedbackAlignment(model, 0.1), torch.get_rng_state()
    assert optimizer.compare_with_autograd(lambda: model(torch.randn(4, 6).to(DEVICE)).sum()) == {}
    assert torch.equal(torch.get_rng_state(), before)


def test_the_table_of_times_covers_every_case():
    rows = {name: times for name, *times in gpu.table(DEVICE, quick=True)}
    assert {f"a step of {name}" for name in CASES} < set(rows)
    assert all(float(cpu) > 0 < float(there) for cpu, there, _ in rows.values())
