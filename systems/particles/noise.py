"""Random numbers that depend on the seed, the trial and the particle, and on nothing else."""

import numpy as np
import torch
from torch import Tensor

BLOCK = 512  # particles that share a generator


def draw(
    key: tuple[int, int], share: range, particles: int, kicks: int, pool: Tensor
) -> tuple[Tensor, Tensor]:
    """Starting positions `(..., n, d)` from `pool`, and unit kicks `(kicks, n, d)`.

    They are for the `n` particles in `share`, and the same however all `particles` are shared out.
    """
    picks, noise = [], []
    for first in range(share.start // BLOCK * BLOCK, share.stop, BLOCK):
        size, generator = min(BLOCK, particles - first), _generator((*key, first), pool)
        ours = slice(max(share.start - first, 0), share.stop - first)
        chosen = torch.randint(pool.shape[-2], (size,), generator=generator, device=pool.device)
        picks.append(chosen[ours])
        noise.append(
            pool.new_empty(kicks, size, pool.shape[-1]).normal_(generator=generator)[:, ours]
        )
    return pool[..., torch.cat(picks), :], torch.cat(noise, 1)


def _generator(key: tuple[int, ...], like: Tensor) -> torch.Generator | None:
    seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
    return None if like.is_meta else torch.Generator(like.device).manual_seed(seed)
