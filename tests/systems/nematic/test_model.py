"""`ActiveNematic` as its users meet it."""

import copy
import math
import pickle
import re

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from systems import ActiveNematic, defect_pair


@pytest.fixture
def pair():
    return defect_pair((16, 24), (17.5, 8.5), (5.5, 8.5))


def test_one_frame_is_stored_for_each_held_row(pair):
    protocol = torch.randn(2, 16, 24)
    held = ActiveNematic(pair, 2, substeps=3, dt=0.5)
    each = ActiveNematic(pair, 6, substeps=1, dt=0.5).simulate(protocol.repeat_interleave(3, 0))
    assert held.interval == 1.5
    assert torch.equal(held.simulate(protocol), each[::3])
    assert torch.equal(each[0], pair)


def test_a_batch_equals_its_members(pair):
    initial, protocol = torch.stack([pair, 0.5 * pair]), torch.randn(2, 2, 16, 24)
    together = ActiveNematic(initial, 2).simulate(protocol)
    for member in range(2):
        alone = ActiveNematic(initial[member], 2).simulate(protocol[:, member])
        assert torch.equal(together[:, member], alone)


def test_simulate_is_pure(pair):
    nematic, protocol = ActiveNematic(pair, 2), torch.ones(2, 16, 24)
    first = nematic.simulate(protocol)
    assert torch.equal(nematic.simulate(protocol), first)
    assert nematic.trajectory is None
    assert torch.equal(nematic.initial, pair)
    assert (protocol == 1).all()


def test_both_kinds_of_derivative_match_finite_differences_of_the_kernel(pair):
    nematic = ActiveNematic(pair, 2, substeps=3).double()
    protocol, change = torch.randn(2, 2, 16, 24, dtype=torch.float64)

    def energy(values):
        return nematic.free_energy(nematic.simulate(values)).sum()

    expected = (energy(protocol + 1e-5 * change) - energy(protocol - 1e-5 * change)) / 2e-5
    with forward_ad.dual_level():
        forward = forward_ad.unpack_dual(energy(forward_ad.make_dual(protocol, change))).tangent
    (backward,) = torch.autograd.grad(energy(protocol.requires_grad_()), protocol)
    assert_close(forward, expected, rtol=1e-6, atol=0)
    assert_close((backward * change).sum(), expected, rtol=1e-6, atol=0)


def test_observables_take_any_leading_axes(pair):
    nematic = ActiveNematic(torch.stack([pair, 0.5 * pair]), 3, substeps=2)
    activity = torch.randn(3, 2, 16, 24)
    fields = nematic.simulate(activity)[:-1]
    one = fields[2, 1].numpy()
    assert_close(nematic.velocity(fields, activity)[2, 1], nematic.velocity(one, activity[2, 1]))
    for kind in ("bulk", "full"):
        assert_close(nematic.free_energy(fields, kind)[2, 1], nematic.free_energy(one, kind))


def test_it_finds_and_tracks_its_defects(pair):
    nematic = ActiveNematic(pair, 2, substeps=2)
    found = nematic.find_defects(pair).position
    assert_close(found, torch.tensor([[5.5, 8.5], [17.5, 8.5]]), rtol=0, atol=0.05)
    assert_close(nematic.track_defects(nematic(), found).position[0], found)


def test_it_survives_pickle_and_deepcopy(pair):
    nematic = ActiveNematic(pair, 2, friction=5)
    for twin in (pickle.loads(pickle.dumps(nematic)), copy.deepcopy(nematic)):
        assert torch.equal(twin(), nematic())
        assert twin.friction == 5


@pytest.mark.parametrize("target", ["meta", torch.bfloat16])
def test_what_the_kernel_cannot_take_runs_in_torch(pair, target):
    nematic = ActiveNematic(pair, 2, substeps=1).to(target)
    trajectory = nematic()
    for result in (trajectory, nematic.velocity(trajectory, 1), nematic.free_energy(trajectory)):
        assert (result.device, result.dtype) == (nematic.initial.device, nematic.initial.dtype)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_blow_up_names_the_time_and_the_remedy_and_keeps_the_last_trial(pair, backend):
    nematic = ActiveNematic(pair, 4, substeps=20, dt=0.5, backend=backend)
    kept = nematic()
    nematic.protocol.data[2] = 1000
    with pytest.raises(FloatingPointError, match=r"by time 30 \(row 3\); use a smaller dt"):
        nematic()
    assert nematic.trajectory is kept


def test_a_runaway_that_has_not_yet_overflowed_is_a_blow_up(pair):
    with pytest.raises(FloatingPointError, match="by time 1 "):
        ActiveNematic(pair, 1, substeps=1).simulate(torch.full((1, 16, 24), 2000.0))


def test_an_unstable_time_step_is_announced(pair):
    with pytest.warns(UserWarning, match=r"dt is 1\.4, .* unstable above 1\.31"):
        ActiveNematic(pair, 1, dt=1.4)


def test_a_gradient_that_cannot_fit_is_refused(pair):
    nematic = ActiveNematic(pair, 1, substeps=10**9)
    with pytest.raises(ValueError, match=r"Backpropagation through 1,000,000,000 .*no_grad"):
        nematic.simulate(nematic.protocol)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("substeps", 0),
        ("substeps", 2.5),
        ("dt", -1),
        ("flow_alignment", math.nan),
        ("energy_scale", 0),
        ("ordering", None),
        ("elasticity", -0.1),
        ("mobility", math.inf),
        ("friction", 0),
        ("backend", "cuda"),
    ],
)
def test_a_bad_setting_is_named(pair, name, value):
    with pytest.raises(ValueError, match=re.escape(f"{name} is {value!r}; give")):
        ActiveNematic(pair, 1, **{name: value})


@pytest.mark.parametrize("shape", [(8, 8), (8, 8, 3), (3, 2, 8), (0, 3, 8, 8), (1, 1, 3, 8, 8)])
def test_a_bad_initial_shape_is_named(shape):
    with pytest.raises(ValueError, match=re.escape(f"initial has shape {shape}; give (3, ny, nx)")):
        ActiveNematic(torch.zeros(shape), 1)


def test_other_bad_input_is_named(pair):
    nematic = ActiveNematic(pair, 1)
    for message, call in {
        "initial holds NaN": lambda: ActiveNematic(pair * math.nan, 1),
        "initial reaches 255": lambda: ActiveNematic(torch.full((3, 4, 4), 255), 1),
        "kind is 'total'": lambda: nematic.free_energy(pair, "total"),
        "field has shape": lambda: nematic.free_energy(pair[:2]),
        "field holds NaN": lambda: nematic.free_energy(pair * math.nan),
        "activity has shape": lambda: nematic.velocity(pair, torch.zeros(24, 16)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
