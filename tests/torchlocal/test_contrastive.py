import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from systems import Bead, BlackBox, FokkerPlanck, Morse
from torchlocal import ContrastiveDelta, optimizer_for, train
from torchlocal.rules.contrastive import normalized

TARGET = torch.linspace(0, 5, 41).sin()


def update(system, target, make=ContrastiveDelta, **options):
    optimizer = make(system, target, lr=0.5, **options)
    system()
    optimizer.estimate()
    return system.protocol.grad


def test_the_default_is_the_rule_of_the_paper():
    bead = Bead(40, 0.1, tau=0.3, stiffness=2.0, beta=1.5)
    bead.protocol.data.normal_()
    torch.testing.assert_close(update(bead, TARGET), -3.0 * (TARGET - bead())[1:])


def test_lead_adds_the_rate_of_change_and_normalising_removes_the_stiffness():
    bead = Bead(40, 0.1, tau=0.3, stiffness=7.0)
    expected = -(TARGET[1:] + 0.25 * TARGET.diff() / 0.1)
    torch.testing.assert_close(update(bead, TARGET, lead=0.25, normalize=True), expected)


@given(st.integers(0, 38))
@pytest.mark.parametrize(
    "options", [{}, {"lead": 0.2, "normalize": True}, {"make": optimizer_for, "smooth": 0}]
)
def test_a_row_reads_only_its_own_two_times(options, row):
    def morse():
        return FokkerPlanck(Morse(), torch.linspace(-6, 16, 60), 40, 0.1)

    target, other = morse().simulate(TARGET[1:]), morse().simulate(-TARGET[1:] - 0.2)
    other[row : row + 2] = target[row : row + 2]
    ours, theirs = update(morse(), target, **options), update(morse(), other, **options)
    assert ours[row] == theirs[row]
    assert ours[row + 1] != theirs[row + 1]


def test_smoothing_reads_four_widths_and_no_more():
    changed = TARGET.clone()
    changed[21] += 1
    ours, theirs = (update(Bead(40, 0.25, 0.3), rows, smooth=0.5) for rows in (TARGET, changed))
    assert (ours != theirs).nonzero().flatten().tolist() == list(range(20 - 8, 20 + 9))


def test_normalising_solves_controls_of_any_scale():
    scale = torch.tensor([1e-8, 1e7])
    metric = torch.tensor([[2.0, 1.0], [1.0, 3.0]]) * scale * scale[:, None]
    wanted = torch.tensor([1.0, -2.0]) / scale
    solved = normalized((metric @ wanted)[None], metric[None])[0]
    torch.testing.assert_close(solved, wanted, rtol=1e-4, atol=0)
    assert normalized(torch.ones(1, 2), torch.zeros(1, 2, 2)).tolist() == [[0, 0]]


def test_bounds_hold_for_each_control():
    bead = Bead(40, 0.1, 0.3, start=(0.0, 0.0))
    target = torch.stack([TARGET, TARGET], 1)
    train(bead, ContrastiveDelta(bead, target, 1.0, bounds=([-0.5, -0.25], None)), 3)
    assert bead.protocol.amin(0).tolist() == [-0.5, -0.25]


@pytest.mark.parametrize("form", [list, np.array, lambda rows: torch.tensor(rows).double()])
def test_any_array_of_numbers_is_a_target(form):
    assert update(Bead(2, 1.0, 0.3), form([0, 1, 2])).tolist() == [-1, -2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": TARGET[1:]}, r"expected \(41,\).*one more\s+row"),
        ({"target": TARGET / TARGET}, "NaN or infinity.*row 0"),
        ({"target": TARGET[:, None]}, r"each row has shape \(\)"),
        ({"target": np.ma.masked_equal(np.arange(41), 3)}, "NaN or infinity.*row 3"),
        ({"target": [0, None]}, "target holds NaN or infinity .* in row 1"),
        ({"target": [0, "one"]}, r"target is \[0, 'one'\], which is not a rectangular array"),
        ({"lead": -1}, "lead is -1"),
        ({"smooth": float("inf")}, "smooth is inf"),
        ({"bounds": (1, 0)}, r"bounds is \(1, 0\)"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ContrastiveDelta(Bead(40, 0.1, 0.3), **({"target": TARGET, "lr": 1} | options))


def test_what_cannot_work_is_named():
    with pytest.raises(TypeError, match="no conjugate"):
        ContrastiveDelta(BlackBox(40, 0.1), TARGET, 1, bounds=(None, None))
    with pytest.raises(TypeError, match="not its parameters"):
        ContrastiveDelta(Bead(40, 0.1, 0.3).parameters(), TARGET, 1)
    with pytest.raises(TypeError, match=r"Neither ContrastiveDelta nor.*'normalise'"):
        ContrastiveDelta(Bead(40, 0.1, 0.3), TARGET, 1, normalise=True)
    with pytest.raises(TypeError, match="LBFGS"):
        ContrastiveDelta(Bead(40, 0.1, 0.3), TARGET, 1, base=torch.optim.LBFGS)


def test_an_overflowing_update_leaves_the_protocol():
    bead = Bead(40, 0.1, 0.3)
    with pytest.raises(FloatingPointError, match="left as it was"):
        ContrastiveDelta(bead, 1e30 * TARGET, lr=1e20).step(bead)
    assert not bead.protocol.any()
