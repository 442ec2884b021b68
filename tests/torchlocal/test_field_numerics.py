"""A field's blur, and its step within the bounds, against slow references."""

import numpy as np
import pytest
import scipy
import torch

from torchlocal.control.field import bounded, filters


@pytest.mark.parametrize("shape", [(2, 9, 12, 7), (1, 5, 1, 30)])
def test_the_blur_is_scipys(shape):
    movie, widths = torch.randn(shape, dtype=torch.float64), (2.0, 1.0, 0.0)
    expected = scipy.ndimage.gaussian_filter(movie, (0, *widths), truncate=3)
    np.testing.assert_allclose(filters.blurred(movie, widths), expected, atol=1e-12)


@pytest.mark.parametrize("side", [96, 201])
def test_a_large_grid_makes_up_for_a_bound_as_well_as_many_fine_rounds(side, monkeypatch):
    """Even light does nothing here, so a lit surround can stand in for a negative spot."""
    x, modes = torch.linspace(-1, 1, side), torch.arange(side) / 8
    low = torch.exp(-12 * (x**2 + (x[:, None] - 0.2) ** 2)).expand(1, 6, -1, -1)
    squares = modes**2 + modes[:, None] ** 2
    power = (30 * (squares / (0.3 + squares)) ** 2 / (1 + squares / 9)).expand(6, -1, -1) + 1e-3

    def effect(shift):
        assert (shift >= low).all()
        bases = [bounded._cosines(size, low) for size in low.shape[1:]]
        return float((filters.transformed(shift, bases).square() * power).mean())

    ours = effect(bounded._solved(power, low, low + 9)[0])
    monkeypatch.setattr(bounded, "COARSEST", side)
    fine, clipped = effect(bounded._solved(power, low, low + 9)[0]), effect(low)
    assert ours - fine < 0.02 * clipped
    assert fine < 0.2 * clipped
