"""A sheet that diffuses and drifts, under a projector that is out of register."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from systems import _checks
from systems.base import System
from torchlocal.core import checks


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
        kicks, scatter: the rms of smooth random fields that are added in each row of a trial, and
            that it starts from. They come from torch's global generator; `simulate` has neither.

    Example:
        >>> sheet = Sheet((2, 3), steps=1, dt=100.0, diffusion=0.0, shift=(0, 1))
        >>> sheet.simulate([[[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]])[1].abs().round()
        tensor([[0., 1., 2.],
                [0., 4., 5.]])
    """

    kicks = scatter = 0.0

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
        kicks: float = 0.0,
        scatter: float = 0.0,
    ) -> None:
        camera = _grid("shape", shape)
        lamps = camera if controls is None else _grid("controls", controls)
        super().__init__(steps, dt, lamps, camera)
        self.tau, self.zoom = _checks.positive("tau", tau), _checks.positive("zoom", zoom)
        self.diffusion = _checks.positive("diffusion", diffusion, or_zero=True)
        self.blur = _checks.positive("blur", blur, or_zero=True)
        self.drift, self.shift = _pair("drift", drift), _pair("shift", shift)
        self.turn = float(_checks.tensor("turn", turn, torch.zeros((), device="cpu").double()))
        self.kicks = _checks.positive("kicks", kicks, or_zero=True)
        self.scatter = _checks.positive("scatter", scatter, or_zero=True)

    def evolve(self, protocol: Tensor) -> Tensor:
        return self._evolved(protocol.new_zeros(self.state_shape), protocol)

    @torch.no_grad()
    def forward(self) -> Tensor:
        """Run one trial of `protocol`, with its own start and kicks, and store it."""
        movie = super().forward()
        if self.kicks or self.scatter:
            kicks = self._ripples(self.kicks, self.steps)
            movie += self._evolved(self.first_row(), 0 * self.protocol, kicks)
        return movie

    def first_row(self) -> Tensor:
        """The state in which a trial starts."""
        return self._ripples(self.scatter, 1)[0]

    def next_row(self, state: Tensor, control: Tensor) -> Tensor:
        """The state after one image has been held, for trials under feedback."""
        return self._evolved(state, control[None], self._ripples(self.kicks, 1))[1]

    def _evolved(self, start: Tensor, protocol: Tensor, kicks: Tensor | None = None) -> Tensor:
        ky, kx = self._waves()
        k2, flow = ky**2 + kx**2, self.drift[0] * ky + self.drift[1] * kx
        rate = 1 / self.tau + self.diffusion * k2 + 1j * flow
        gain = -torch.expm1(-rate * self.dt) / (rate * self.tau) * torch.exp(-k2 * self.blur**2 / 2)
        light = torch.fft.rfft2(self._projected(protocol))
        drives = light * gain.to(light) + (0 if kicks is None else torch.fft.rfft2(kicks))
        kept, modes = torch.exp(-rate * self.dt).to(light), [torch.fft.rfft2(start)]
        for drive in drives:
            modes.append(torch.addcmul(drive, kept, modes[-1]))
        movie: Tensor = torch.fft.irfft2(torch.stack(modes), self.state_shape)
        return movie

    def _ripples(self, size: float, count: int) -> Tensor:
        """Random fields of this rms, smooth over two pixels."""
        fields = self.protocol.new_zeros(count, *self.state_shape)
        if size:
            ky, kx = self._waves()
            modes = torch.fft.rfft2(fields.normal_())
            fields = torch.fft.irfft2(
                modes * torch.exp(-2 * (ky**2 + kx**2)).to(modes), self.state_shape
            )
            fields *= size / fields.square().mean((1, 2), keepdim=True).sqrt()
        return fields

    def _waves(self) -> tuple[Tensor, Tensor]:
        (ny, nx), form = self.state_shape, {"device": "cpu", "dtype": torch.float64}
        return 2 * math.pi * torch.fft.fftfreq(ny, **form)[
            :, None
        ], 2 * math.pi * torch.fft.rfftfreq(nx, **form)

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
    return tuple(checks.count(f"a side of {name}", side) for side in sides)


def _pair(name: str, values: Any) -> list[float]:
    pair = _checks.tensor(name, values, torch.zeros((), device="cpu").double())
    if pair.shape != (2,):
        raise ValueError(f"{name} is {values!r}; give two numbers, for the rows and the columns.")
    return pair.tolist()
