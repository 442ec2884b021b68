import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from systems import defect_pair, director_field, find_defects, tweezers

seeds = st.integers(0, 10_000)


def angle_around(x, y, charge, offset=0.0, shape=(20, 24)):
    rows, columns = np.indices(shape)
    return charge * np.arctan2(rows - y, columns - x) + offset


def field_of(order):
    """The field whose (Qxx − Qyy)/2 + iQxy is `order`."""
    return torch.stack([order.real, order.imag, -order.real])


@given(st.floats(2, 9), st.floats(2, 9), st.sampled_from([-0.5, 0.5]), st.floats(-1, 1))
def test_the_zero_of_a_linear_field_is_found_exactly(x, y, charge, ray):
    rows, columns = torch.tensor(np.indices((12, 13)), dtype=torch.float64)
    z = torch.complex(columns - x, rows - y)
    # The director, at half the phase, points along `ray` on that ray.
    order = z * np.exp(1j * ray) if charge > 0 else z.conj() * np.exp(3j * ray)
    found = find_defects(field_of(order), periodic=False)
    assert found.charge.tolist() == [charge]
    assert found.position[0].tolist() == pytest.approx([x, y], abs=1e-6)
    assert float(found.orientation) == pytest.approx(ray, abs=1e-6)


@given(seeds)
def test_in_any_field_charges_cancel_and_defects_lie_at_zeros(seed):
    field = torch.tensor(np.random.default_rng(seed).normal(size=(3, 6, 9)))
    found = find_defects(field)
    assert len(found.charge) > 0
    assert found.charge.sum() == 0
    order = torch.stack([(field[0] - field[2]) / 2, field[1]])[None]
    padded = torch.nn.functional.pad(order, (0, 1, 0, 1), mode="circular")
    grid = 2 * found.position / torch.tensor([9, 6]) - 1
    at_defects = torch.nn.functional.grid_sample(padded, grid[None, None], align_corners=True)
    assert at_defects.abs().max() < 1e-9


@given(st.floats(0, 39), st.floats(0, 27), st.floats(8, 32), st.floats(0, 28), st.floats(-3, 3))
def test_a_pair_lies_where_it_was_put_and_has_no_seam(x, y, right, up, angle):
    points = torch.tensor([[x, y], [(x + right) % 40, (y + up) % 28]])
    field = defect_pair((28, 40), plus=points[1], minus=points[0], angle=angle)
    found, size = find_defects(field), torch.tensor([40, 28])
    assert found.charge.tolist() == [-0.5, 0.5]
    assert ((found.position - points + size / 2) % size - size / 2).norm(dim=1).max() < 0.15
    # The phase is harmonic away from the cores, across the edges too.
    order = torch.complex(field[0] - field[2], 2 * field[1])
    curvature = sum((order.roll(s, d) / order).angle() for s in (1, -1) for d in (0, 1))
    assert curvature[order.abs() > 0.999 * order.abs().max()].abs().max() < 0.01


@pytest.mark.parametrize("shape", [(8, 200), (200, 8)])
def test_a_pair_fits_a_long_thin_box(shape):
    assert len(find_defects(defect_pair(shape, (1.5, 1.5), (5.5, 5.5))).charge) == 2


def test_angle_turns_the_director_of_a_pair():
    before, after = (defect_pair((24, 24), (18, 12), (6, 12), angle) for angle in (0.0, 0.3))
    turn = find_defects(after).orientation - find_defects(before).orientation
    assert turn.tolist() == pytest.approx([0.2, 0.6], abs=1e-3)


def test_smoothing_leaves_the_one_true_defect_of_a_noisy_measured_director():
    angle = angle_around(10.3, 8.6, -0.5) + np.random.default_rng(0).normal(0, 0.5, (20, 24))
    field = director_field(angle % math.pi)
    assert len(find_defects(field, periodic=False).charge) > 5
    found = find_defects(field, smooth=2, periodic=False)
    assert found.charge.tolist() == [-0.5]
    assert found.position[0].tolist() == pytest.approx([10.3, 8.6], abs=1)


def test_an_aligned_field_has_no_defects():
    assert find_defects(director_field(torch.ones(5, 5))).position.shape == (0, 2)


def test_director_field_is_uniaxial_along_the_angle():
    xx, xy, yy = director_field([[0.4]], order=0.6).flatten().tolist()
    values, vectors = np.linalg.eigh([[xx, xy, 0], [xy, yy, 0], [0, 0, -xx - yy]])
    assert values == pytest.approx([-0.2, -0.2, 0.4], abs=1e-6)
    assert vectors[1, 2] / vectors[0, 2] == pytest.approx(math.tan(0.4))


def test_tweezers_have_their_profile_wrap_and_add_up():
    one = tweezers((12, 20), [(1.0, 5.0)], strength=-4, radius=3, edge=2)
    assert float(one[0, 9, 18]) == pytest.approx(-2 * (1 - math.tanh((5 - 3) / 2)))
    apart = [tweezers((12, 20), [spot]) for spot in [(1.0, 5.0), (9.0, 2.0)]]
    torch.testing.assert_close(tweezers((12, 20), [[(1.0, 5.0), (9.0, 2.0)]]), sum(apart))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: defect_pair(16, (1, 1), (8, 8)), r"give \(ny, nx\)"),
        (lambda: defect_pair((16, 16), (1, 40), (8, 8)), "within the 16 by 16"),
        (lambda: defect_pair((16, 16), (0, 8), (15.5, 8)), "2 cells apart"),
        (lambda: defect_pair((10**6, 10**6), (1, 1), (8, 8)), "GiB"),
        (lambda: find_defects(torch.zeros(8, 8)), "director_field"),
        (lambda: find_defects(torch.full((3, 8, 8), math.nan)), "NaN"),
        (lambda: find_defects(torch.ones(3, 8, 8), smooth=-1), "smooth is -1"),
        (lambda: director_field([0.1, 0.2]), "give an image"),
        (lambda: tweezers((8, 8), [1.0, 2.0]), r"give \(steps, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
