"""A sheet that diffuses and drifts, under a projector that is out of register."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from systems import _checks
from systems.base import System


class Sheet(System):
    """A periodic field `y`, such as a temperature, that starts at zero and is driven by light.

    `∂y/∂t = D ∇²y − v·∇y + (light − y) / τ`, solved exactly for each Fourier mode. Lengths are in
    the camera's pixels. A perfect projector would fill the view with the image `protocol[t]`. This
    one zooms and turns it about the centre, shifts it, and blurs it.

    The sheet tells a rule nothing of this, so `optimizer_for` gives it a `FieldRule`.

    Args:
        shape: the camera's pixels, `(ny, nx)`.
        steps: number of protocol rows.
        dt: time for which a row is held.
        controls: the projector's pixels; by default, as many as the camera's.
        tau: the relaxation time τ.
        diffusion: D.
        drift: v, along the rows' index and along the columns'.
        shift: of the image, in the same order.
        turn: of the image, in radians, from the columns' axis towards the rows'.
        zoom: of the image.
        blur: the width of a Gaussian.

    Example:
        >>> sheet = Sheet((2, 3), steps=1, dt=100.0, diffusion=0.0, shift=(0, 1))
        >>> sheet.simulate([[[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]])[1].abs().round()
        tensor([[0., 1., 2.],
                [0., 4., 5.]])
    """

    def __init__(
        self,
        shape: tuple[int, int],
        steps: int,
        dt: float = 1.0,
        controls: tuple[int, int] | None = None,
        *,
        tau: float = 5.0,
        diffusion: float = 0.5,
        drift: tuple[float, float] = (0.0, 0.0),
        shift: tuple[float, float] = (0.0, 0.0),
        turn: float = 0.0,
        zoom: float = 1.0,
        blur: float = 0.0,
    ) -> None:
        camera = _grid("shape", shape)
        lamps = camera if controls is None else _grid("controls", controls)
        super().__init__(steps, dt, lamps, camera)
        self.tau, self.zoom = _checks.positive("tau", tau), _checks.positive("zoom", zoom)
        self.diffusion = _checks.positive("diffusion", diffusion, or_zero=True)
        self.blur = _checks.positive("blur", blur, or_zero=True)
        self.drift, self.shift = _pair("drift", drift), _pair("shift", shift)
        self.turn = float(_checks.tensor("turn", turn, torch.zeros((), device="cpu").double()))

    def evolve(self, protocol: Tensor) -> Tensor:
        ny, nx = self.state_shape
        ky = 2 * math.pi * torch.fft.fftfreq(ny, device="cpu", dtype=torch.float64)[:, None]
        kx = 2 * math.pi * torch.fft.rfftfreq(nx, device="cpu", dtype=torch.float64)
        k2, flow = ky**2 + kx**2, self.drift[0] * ky + self.drift[1] * kx
        rate = 1 / self.tau + self.diffusion * k2 + 1j * flow
        gain = -torch.expm1(-rate * self.dt) / (rate * self.tau) * torch.exp(-k2 * self.blur**2 / 2)
        light = torch.fft.rfft2(self._projected(protocol))
        kept, modes = torch.exp(-rate * self.dt).to(light), [torch.zeros_like(light[0])]
        for drive in light * gain.to(light):
            modes.append(torch.addcmul(drive, kept, modes[-1]))
        movie: Tensor = torch.fft.irfft2(torch.stack(modes), (ny, nx))
        return movie

    def _projected(self, protocol: Tensor) -> Tensor:
        """The light on each pixel, before the blur. Beyond the image it is dark."""
        (ny, nx), (down, right) = self.state_shape, self.shift
        y = torch.arange(ny).to(protocol)[:, None] - (ny - 1) / 2 - down
        x = torch.arange(nx).to(protocol) - (nx - 1) / 2 - right
        cos, sin = (2 * part(self.turn) / self.zoom for part in (math.cos, math.sin))
        places = torch.stack([(cos * x + sin * y) / nx, (cos * y - sin * x) / ny], -1)
        return functional.grid_sample(protocol[None], places[None], align_corners=False)[0]


def _grid(name: str, sides: Any) -> tuple[int, ...]:
    _pair(name, sides)
    return tuple(_checks.count(f"a side of {name}", side) for side in sides)


def _pair(name: str, values: Any) -> list[float]:
    pair = _checks.tensor(name, values, torch.zeros((), device="cpu").double())
    if pair.shape != (2,):
        raise ValueError(f"{name} is {values!r}; give two numbers, for the rows and the columns.")
    return pair.tolist()
