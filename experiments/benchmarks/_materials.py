"""Ten materials that were written after `FieldRule`, and on which nothing was tuned.

Each is a function from the light `(STEPS, *GRID)` to the camera's movie. A frame lasts one unit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

STEPS, GRID = 60, (32, 32)
Y, X = np.indices(GRID) / 15.5 - 1
Play = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Material:
    """The target needs light up to `strength`. With `bounds`, that light is never negative."""

    play: Play
    strength: float = 1.0
    bounds: tuple[float, float] | None = None


def moving_spots(material: Material, rng: np.random.Generator) -> np.ndarray:
    """The light that makes the target: four spots that fade in, and cross the middle."""
    time, light = np.linspace(0, 1, STEPS)[:, None, None], np.zeros((STEPS, *GRID))
    for number in range(4):
        start, end = rng.uniform(-0.6, 0.6, (2, 2)) @ [1, 1j]
        distance = abs(X + 1j * Y - start - (end - start) * time)
        light += (-1) ** number * np.exp(-0.5 * (distance / rng.uniform(0.12, 0.2)) ** 2)
    light = np.tanh(8 * time) ** 2 * (abs(light) if material.bounds else light)
    return np.asarray(material.strength * light / abs(light).max())


def from_pde(pde: Any) -> dict[str, Material]:
    """Five equations on py-pde's grids, with its operators and its solver."""

    def solved(
        rates: Callable[..., Any], *start: float, walls: Any = None, dt: float = 0.1
    ) -> Play:
        grid = pde.UnitGrid(GRID, periodic=walls is None)
        edge = walls or "periodic"

        def play(light: np.ndarray) -> np.ndarray:
            def evolution_rate(self: Any, state: Any, t: float = 0) -> Any:
                row = light[min(int(t + dt / 2), STEPS - 1)]
                return pde.FieldCollection(rates(*state, pde.ScalarField(grid, row), edge))

            equation = type("Lit", (pde.PDEBase,), {"evolution_rate": evolution_rate})()
            state = pde.FieldCollection([pde.ScalarField(grid, value) for value in start])
            film = pde.MemoryStorage()
            options = {"solver": "euler", "adaptive": False, "backend": "numpy"}
            equation.solve(state, STEPS, dt, tracker=film.tracker(1), **options)
            return np.array(film.data)[:, 0]

        return play

    def allen_cahn(c: Any, u: Any, edge: Any) -> Any:
        return [0.6 * c.laplace(edge) + 0.1 * (c - c**3) + 0.1 * u]

    def swift_hohenberg(c: Any, u: Any, edge: Any) -> Any:
        once = 0.5 * c + c.laplace(edge)
        return [0.1 * u - 0.05 * c - 0.2 * (0.5 * once + once.laplace(edge)) - 0.1 * c**3]

    def kpz(h: Any, u: Any, edge: Any) -> Any:
        return [0.4 * h.laplace(edge) + 0.5 * h.gradient_squared(edge) + 0.1 * u]

    def fisher(n: Any, u: Any, edge: Any) -> Any:
        return [0.3 * n.laplace(edge) + 0.15 * n * (0.3 + u - n)]

    def brusselator(a: Any, b: Any, u: Any, edge: Any) -> Any:
        made = a * a * b - 1.7 * a
        return [
            0.2 * a.laplace(edge) + 0.3 * (1 + u - a + made),
            0.4 * b.laplace(edge) - 0.3 * made,
        ]

    sealed = {"derivative": 0}
    return {
        "Allen-Cahn": Material(solved(allen_cahn, -1, walls=sealed, dt=0.25)),
        "Swift-Hohenberg": Material(solved(swift_hohenberg, 0)),
        "KPZ growth": Material(solved(kpz, 0, dt=0.25)),
        "Fisher-KPP": Material(solved(fisher, 0.3, walls=sealed, dt=0.25), bounds=(0, 2)),
        "Brusselator": Material(solved(brusselator, 1, 1.7, walls=sealed, dt=0.2), 0.3),
    }


def _integrated(rate: Callable[..., Any], start: Any, light: np.ndarray) -> np.ndarray:
    """By the midpoint method, in five steps a frame."""
    movie = [start + 0 * light[0]]
    for row in light:
        state = movie[-1]
        for _ in range(5):
            state = state + 0.2 * rate(state + 0.1 * rate(state, row), row)
        movie.append(state)
    return np.array(movie)


def _sampled(movie: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    places = [15.5 * (y + 1), 15.5 * (x + 1)]
    return np.array([ndimage.map_coordinates(frame, places, order=1) for frame in movie])


def _vortex(light: np.ndarray) -> np.ndarray:
    swirl = 1.5 * np.exp(-2 * (X**2 + Y**2))

    def rate(dye: np.ndarray, row: np.ndarray) -> Any:
        down, right = np.gradient(dye)
        return 0.2 * ndimage.laplace(dye) + swirl * (Y * right - X * down) + 0.1 * row - 0.05 * dye

    return _integrated(rate, 0.0, light)


def _two_metals(light: np.ndarray) -> np.ndarray:
    capacity = np.where(X + 0.5 * Y > 0, 3.0, 1.0)

    def rate(heat: np.ndarray, row: np.ndarray) -> Any:
        along, across = (ndimage.correlate1d(heat, [1, -2, 1], axis) for axis in (0, 1))
        return (0.9 * along + 0.15 * across + 0.2 * (row - heat)) / capacity

    y, x = np.meshgrid(np.linspace(-0.9, 0.9, 40), np.linspace(-0.9, 0.9, 48), indexing="ij")
    return _sampled(_integrated(rate, 0.0, light), x / (1 + 0.1 * y), -y / (1 + 0.1 * y))


def _bending_plate(light: np.ndarray) -> np.ndarray:
    def rate(state: np.ndarray, row: np.ndarray) -> Any:
        height, speed = state
        bending = ndimage.laplace(ndimage.laplace(height, mode="constant"), mode="constant")
        return np.stack([speed, 0.05 * (row - height) - 0.15 * bending - 0.15 * speed])

    return _integrated(rate, np.zeros((2, *GRID)), light)[:, 0]


def _director(light: np.ndarray) -> np.ndarray:
    def rate(angle: np.ndarray, row: np.ndarray) -> Any:
        return 0.4 * ndimage.laplace(angle) - 0.04 * np.sin(2 * angle) + 0.15 * row * np.cos(angle)

    angle = _integrated(rate, 0.0, light)
    return np.stack([np.cos(2 * angle), np.sin(2 * angle)], 1)


def _photochromic(light: np.ndarray) -> np.ndarray:
    def rate(dark: np.ndarray, row: np.ndarray) -> Any:
        return 0.1 * ndimage.laplace(dark) + 0.3 * row * (1 - dark) - 0.12 * dark

    barrel = 1 + 0.08 * (X**2 + Y**2)
    lit = _sampled(light.clip(0) ** 2.2, Y * barrel, X * barrel)
    return np.asarray(3000 * np.exp(-1.5 * _integrated(rate, 0.0, lit)))


OWN = {
    "dye in a vortex": Material(_vortex),
    "two metals, tilted camera": Material(_two_metals),
    "bending plate": Material(_bending_plate),
    "director in two channels": Material(_director),
    "photochromic film, gamma, barrel lens": Material(_photochromic, 0.9, (0, 1)),
}
