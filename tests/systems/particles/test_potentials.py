import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from systems import DoubleWell, FokkerPlanck, Harmonic, Langevin, Morse
from systems.particles.landscape import Landscape


@pytest.mark.parametrize("axes", [(), (3,)])
@pytest.mark.parametrize(
    "potential",
    [Harmonic(2.0), Harmonic(None), Morse(2.0, 0.3, 1.5), DoubleWell(3.0, 1.5)],
    ids=str,
)
def test_closed_derivatives_equal_those_of_autograd(float64, potential, axes):
    start = torch.ones(axes + (2,) * len(potential.controlled))
    dim = math.prod(axes)
    closed = Landscape.checked(potential, start, dim)
    plain = Landscape.checked(lambda q, control: potential(q, control), start, dim)
    q, controls = torch.randn(4, 2, 5, dim), torch.randn(4, 2, start.numel())
    for method in ("energy", "slope", "conjugate"):
        assert_close(getattr(closed, method)(q, controls), getattr(plain, method)(q, controls))


def test_morse_is_the_papers():
    x = torch.linspace(-3, 9, 20)
    expected = (1 - torch.exp(-math.sqrt(3 / 2) * x)) ** 2 + 0.2 * x**2 / 2
    assert_close(Morse(3.0, 0.2)(x + 1, torch.tensor(1.0)), expected, rtol=1e-5, atol=1e-5)


def test_a_subclass_is_differentiated_as_it_is_written():
    class Doubled(Harmonic):
        def __call__(self, q, control):
            return 2 * super().__call__(q, control)

    landscape = Landscape.checked(Doubled(), torch.tensor(0.0), 1)
    assert landscape.slope(torch.ones(1, 1), torch.zeros(1)).item() == 2


@pytest.mark.parametrize(
    ("potential", "start", "row", "guess"),
    [
        (Harmonic(), 2.0, (5,), 0.0),
        (Harmonic(), (1, 2, 3), (5, 3), [0, 0, 0]),
        (Harmonic(None), (1, 2), (5,), [0, 2]),
        (Harmonic(None), [(1, 2), (1, 3)], (5, 2), [[0, 2], [0, 3]]),
        (lambda q, c: c[1] * (q - c[0]) ** 2, (1, 2), (5,), [0, 2]),
        (lambda q, c: c[..., 1] * (q - c[..., 0]) ** 2, (1, 2), (5,), [0, 2]),
        (lambda q, c: c * q**2 + q**4, 2.0, (5,), 0.0),
        (lambda q, c: -c * torch.exp(-(q**2) / 20), 20.0, (5,), 20.0),
        (lambda q, c: ((q - c) ** 2).sum(-1), (1, 2), (5, 2), [0, 0]),
        (lambda q, c: (q - c) ** 2, (1, 2), (5, 2), [0, 0]),
    ],
)
def test_dimension_and_first_protocol_follow_from_the_potential(potential, start, row, guess):
    ensemble = Langevin(potential, 5, steps=1, dt=0.01, start=start)
    assert ensemble().shape == (2, *row)
    assert ensemble.protocol.tolist() == [guess]


@pytest.mark.parametrize(
    ("potential", "start", "error", "message"),
    [
        (Harmonic, 0, TypeError, "an instance"),
        ("morse", 0, TypeError, "an instance"),
        (Harmonic(), (0, 1), ValueError, r"stiffness=None"),
        (Harmonic(None), 0, ValueError, r"takes \(2,\)"),
        (lambda q, c: np.exp(q - c), 0, ValueError, "torch functions"),
        (lambda q, c: q if q > c else -q, 0, ValueError, "torch.where"),
        (lambda q, c: 1.0, 0, ValueError, "not a tensor"),
        (lambda q, c: (q - c) ** 2, (0, 0), ValueError, "not one energy"),
        (lambda q, c: q.log() + c, 0, ValueError, "NaN or minus infinity on the grid"),
    ],
)
def test_a_potential_that_cannot_work_is_refused(potential, start, error, message):
    with pytest.raises(error, match=message):
        FokkerPlanck(potential, (-3, 3, 9), 2, 0.1, start=start)


@pytest.mark.parametrize(
    "make", [lambda: Harmonic(0), lambda: Morse(None), lambda: DoubleWell(separation=math.nan)]
)
def test_bad_constants_are_refused(make):
    with pytest.raises(ValueError, match="finite number"):
        make()
