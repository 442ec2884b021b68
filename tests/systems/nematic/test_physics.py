"""The equations, against 3×3 matrices, an outside solver, thermodynamics and symmetry."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from systems import ActiveNematic, defect_pair, find_defects
from systems.nematic import physics, stepping

pytestmark = pytest.mark.usefixtures("float64")
materials = st.builds(
    physics.Material,
    flow_alignment=st.floats(-1.5, 1.5),
    energy_scale=st.floats(0.01, 1),
    ordering=st.floats(1, 8),
    elasticity=st.floats(0, 1),
    mobility=st.floats(0.1, 3),
    friction=st.floats(0.5, 20),
)


def pair(ny=24, nx=32):
    return defect_pair((ny, nx), (0.75 * nx, 0.55 * ny), (0.25 * nx, 0.4 * ny), angle=0.3)


def with_matrices(field, activity, material):
    """The velocity and ∂Q/∂t, term by term as they are printed, in NumPy."""
    xi, a0, u, elasticity, mobility, friction = material
    xx, xy, yy = field.numpy()
    zero, eye = np.zeros_like(xx), np.eye(3)
    q = np.array([[xx, xy, zero], [xy, yy, zero], [zero, zero, -xx - yy]]).transpose(2, 3, 0, 1)

    def trace(m):
        return np.einsum("...ii", m)[..., None, None]

    def gradient(f):  # the direction goes last
        x, y = ((np.roll(f, -1, axis) - np.roll(f, 1, axis)) / 2 for axis in (1, 0))
        return np.stack([x, y, 0 * f], -1)

    laplacian = sum(np.roll(q, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * q
    plus, square, dq = q + eye / 3, trace(q @ q), gradient(q)
    h = -a0 * (1 - u / 3) * q + a0 * u * (q @ q - eye * square / 3 - q * square)
    h += elasticity * laplacian
    distortion = elasticity * np.einsum("...kli,...klj->...ij", dq, dq)
    f = a0 * ((1 - u / 3) * square / 2 - u * trace(q @ q @ q) / 3 + u * square**2 / 4)
    stress = (f + trace(distortion) / 2) * eye - distortion + q @ h - h @ q
    stress += xi * (2 * plus * trace(q @ h) - h @ plus - plus @ h)
    stress -= activity.numpy()[..., None, None] * q
    v = np.einsum("...ikk", gradient(stress)) / friction
    w = gradient(v)
    strain, spin = (w + w.mT) / 2, (w - w.mT) / 2
    s = (xi * strain + spin) @ plus + plus @ (xi * strain - spin) - 2 * xi * plus * trace(q @ w)
    rate = s - eye * trace(s) / 3 + mobility * h - np.einsum("...ijk,...k->...ij", dq, v)
    return v[..., :2].transpose(2, 0, 1), rate[..., [0, 0, 1], [0, 1, 1]].transpose(2, 0, 1)


@given(materials)
def test_every_constant_enters_as_in_the_matrix_equations(material):
    field, activity = 0.3 * torch.randn(3, 5, 7), torch.randn(5, 7)
    nematic = ActiveNematic(field, 1, dt=1e-3, **material._asdict())
    velocity, rate = with_matrices(field, activity, material)
    assert_close(nematic.velocity(field, activity).numpy(), velocity, rtol=0, atol=1e-11)
    assert_close(stepping.rate(field, activity, nematic.material).numpy(), rate, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("dtype", "dt", "substeps", "tolerance"),
    [(torch.float32, 1, 25, 1e-4), (torch.float64, 1, 25, 1e-4), (torch.float64, 0.1, 250, 1e-12)],
)
def test_the_reference_solution(shared_data, dtype, dt, substeps, tolerance):
    reference = np.load(shared_data / "nematic_reference.npz")
    nematic = ActiveNematic(reference["trajectory"][0], 4, substeps, dt).to(dtype)
    trajectory = nematic.simulate(reference["activity"]).numpy()
    assert np.abs(trajectory - reference["trajectory"]).max() < tolerance


def test_second_order_in_time():
    activity = 2 * torch.sin(2 * torch.pi * torch.arange(32) / 32).expand(1, 24, 32)
    exact, coarse, fine = (
        ActiveNematic(pair(), 1, substeps, 10 / substeps).simulate(activity)
        for substeps in (1280, 40, 80)
    )
    assert (coarse - exact).norm() / (fine - exact).norm() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize("constants", [{}, {"friction": 2, "flow_alignment": -0.5}])
def test_without_activity_the_free_energy_falls_at_every_step(noise, constants):
    nematic = ActiveNematic(pair() + noise * torch.randn(3, 24, 32), 300, 1, **constants)
    assert (nematic.free_energy(nematic()).sum((-2, -1)).diff() < 0).all()


def test_the_molecular_field_is_the_variation_of_the_full_free_energy():
    field, change = pair(), torch.randn(3, 24, 32)
    nematic = ActiveNematic(field, 1)
    h = physics.molecular_field(
        field, physics.laplacian(stepping.periodic(field)), nematic.material
    )
    (slope,) = torch.autograd.grad(nematic.free_energy(field.requires_grad_()).sum(), field)
    assert_close((slope * change).sum(), -physics.contract(h, change).sum())


def test_the_ordered_state_has_the_known_order_and_energy():
    nematic = ActiveNematic(torch.tensor([0.2, 0, -0.1]).view(3, 1, 1).expand(3, 4, 4), 1, 1000)
    relaxed = nematic()[-1]
    assert relaxed[0] - relaxed[2] == pytest.approx(torch.full((4, 4), 0.616), abs=1e-3)
    assert nematic.free_energy(relaxed, "bulk").mean() == pytest.approx(-2.57e-3, abs=1e-5)
    assert nematic.free_energy(relaxed, "full").abs().max() < 1e-15


@given(st.floats(0.5, 8))
def test_the_full_free_energy_is_measured_from_the_least(ordering):
    order = torch.linspace(-0.5, 1, 3001).view(-1, 1, 1, 1)
    uniform = (order * torch.tensor([2 / 3, 0, -1 / 3]).view(3, 1, 1)).expand(-1, 3, 3, 3)
    least = ActiveNematic(uniform[0], 1, dt=0.1, ordering=ordering).free_energy(uniform).min()
    assert -1e-15 < least < 1e-7


def test_charge_is_conserved_while_defects_are_born():
    nematic = ActiveNematic(pair(48, 48), 30)
    charges = [find_defects(frame).charge for frame in nematic.simulate(nematic.protocol.data + 6)]
    assert max(map(len, charges)) > 2
    assert all(charge.sum() == 0 for charge in charges)


def quarter_turn(field):
    xx, xy, yy = field.rot90(1, (-2, -1)).unbind(-3)
    return torch.stack([yy, -xy, xx], -3)


def mirror(field):
    return field.flip(-1) * torch.tensor([1, -1, 1]).view(3, 1, 1)


def shift(field):
    return field.roll((5, 11), (-2, -1))


@pytest.mark.parametrize(
    ("of_field", "of_activity"),
    [
        (quarter_turn, lambda a: a.rot90(1, (-2, -1))),
        (mirror, lambda a: a.flip(-1)),
        (shift, shift),
    ],
    ids=["quarter turn", "mirror", "shift"],
)
def test_a_symmetry_of_the_input_is_one_of_the_output(of_field, of_activity):
    activity = torch.randn(3, 24, 32)
    moved = ActiveNematic(of_field(pair()), 3).simulate(of_activity(activity))
    assert_close(moved, of_field(ActiveNematic(pair(), 3).simulate(activity)), rtol=0, atol=1e-13)


@pytest.mark.filterwarnings("ignore:dt is")
@pytest.mark.parametrize("constants", [{}, {"ordering": 2}, {"ordering": 6, "elasticity": 0.02}])
def test_the_stable_time_step_is_sharp(constants):
    material = ActiveNematic(pair(), 1, **constants).material
    uniform = torch.tensor(physics.ordered_state(material)).view(3, 1, 1)
    noise = 1e-9 * torch.randn(3, 8, 8)

    def growth(fraction):
        dt = fraction * physics.stable_dt(material)
        end = ActiveNematic(uniform + noise, 1, 200, dt, **constants)()[-1]
        return (end - uniform).norm() / noise.norm()

    assert growth(0.98) < 1 < 10 < growth(1.02)
