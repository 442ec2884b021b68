"""The director of a nematic, from a picture of its filaments."""

from typing import Any

import numpy as np
from torch import Tensor

from systems import _checks
from systems.nematic.defects import floating

FILAMENT = 1.0  # pixels: the Gaussian width at which the gradient is taken


def director_angle(image: Any, smooth: float = 6.0) -> Tensor:
    """The angle of the filaments at each pixel of `image` `(..., ny, nx)`, for `director_field`.

    Filaments lie across the gradient of the brightness I. With G a Gaussian,

        2θ = arg(−G ∗ (∂ₓI + i∂ᵧI)²)

    θ is in radians within ±π/2, from the x axis (columns) towards the y axis (rows). It is NaN
    where the image is NaN, which masks a region, and where it is blank.

    Args:
        image: one grey image, or a stack of them.
        smooth: the width of G in pixels. It should span a few filaments, and stay well below the
            distance between defects.

    Example:
        >>> import torch
        >>> y, x = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
        >>> stripes = torch.sin(y - x)
        >>> director_angle(stripes)[32, 32].rad2deg().round()
        tensor(45.)
    """
    images = _checks.tensor("image", image, floating(image), gaps=True)
    smooth = _checks.positive("smooth", smooth)
    if images.ndim < 2 or min(images.shape[-2:]) < 5 or not images.numel():
        raise ValueError(
            f"image has shape {tuple(images.shape)}; give (ny, nx) or (frames, ny, nx), at least 5 "
            "pixels each way. Of a colour image give one channel."
        )
    angles = images.cpu().contiguous()
    for frame in angles.view(-1, *images.shape[-2:]).numpy():
        frame[:] = _across_gradient(frame.astype(float), smooth)
    return angles.to(images.device)


def _across_gradient(image: np.ndarray, smooth: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter  # slow to import

    along_x, along_y = (gaussian_filter(image, FILAMENT, order) for order in ((0, 1), (1, 0)))
    squared = np.nan_to_num((along_x + 1j * along_y) ** 2)  # the rim of a mask is no filament
    order = -gaussian_filter(squared, min(smooth, max(image.shape)))
    return np.where(np.isnan(image) | (order == 0), np.nan, np.angle(order) / 2)
