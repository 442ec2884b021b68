"""Small GIFs of smooth pictures."""

import math

import numpy as np
import scipy
from PIL import Image

from torchlocal.core import checks
from torchlocal.core.files import StrPath, atomic

UNNOTICED = 7  # a pixel that changes by no more than this is not drawn again
UNKNOWN = 255


def save_gif(movie: np.ndarray, path: StrPath, *, seconds: float = 4.0) -> None:
    """Write RGB bytes `(n, height, width, 3)` as a loop of `seconds` that rests on its end."""
    movie = np.asarray(movie)
    if movie.dtype != np.uint8 or movie.shape[3:] != (3,) or not movie.size:
        raise ValueError(
            f"movie is {movie.dtype} of shape {movie.shape}; give bytes, (n, height, width, 3)."
        )
    pause = max(1000 * checks.number("seconds", seconds) / len(movie), 20)  # or browsers slow it
    images = _on_palette(movie, _palette(movie))
    durations = [pause] * (len(images) - 1) + [1200]
    with atomic(path) as temporary:
        images[0].save(
            temporary, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0
        )


def _palette(movie: np.ndarray) -> np.ndarray:
    """At most 255 colours for all frames, white among them."""
    samples = movie[:: math.ceil(len(movie) / 4)].reshape(-1, 3)
    _, firsts, counts = np.unique(samples @ (2**16, 2**8, 1), return_index=True, return_counts=True)
    # Weighted by the root of their counts, so that the page does not take all the shades.
    weighted = samples[firsts].repeat(np.sqrt(counts).astype(int), 0)
    palette = Image.fromarray(weighted[None]).quantize(254).getpalette() or []
    return np.reshape([*palette, 255, 255, 255], (-1, 3))


def _on_palette(movie: np.ndarray, palette: np.ndarray) -> list[Image.Image]:
    """The frames undithered, so that what does not move costs nothing."""
    # Pillow's own look-up rounds to six bits a channel, which turns the white page grey.
    nearest, table = scipy.spatial.KDTree(palette), np.full((256, 256, 256), UNKNOWN, np.uint8)
    alike = np.abs(palette[:, None] - palette).max(-1) <= UNNOTICED
    shown: list[np.ndarray] = []
    for frame in movie:
        colours = tuple(frame.transpose(2, 0, 1))
        new = frame[table[colours] == UNKNOWN]
        table[tuple(new.T)] = nearest.query(new)[1]
        index = table[colours]
        shown.append(np.where(alike[index, shown[-1]], shown[-1], index) if shown else index)
    images = [Image.fromarray(index) for index in shown]
    for image in images:
        image.putpalette(palette.ravel().tolist())
    return images
