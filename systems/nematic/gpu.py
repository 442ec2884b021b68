"""The nematic on a GPU: `physics` traced into Triton kernels, four launches a step.

Each stage of Heun's method first stores H and the stress, and then updates Q. The flow is never
stored: a cell computes its own and its four neighbours' from the stress.
"""

import functools
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from systems.nematic import stages, stepping
from systems.nematic.physics import Material
from systems.nematic.stages import ALPHA, STRESS_Y, Q
from systems.nematic.tracing import BLOCK, trace

OPTIONS = {"enable_fp_fusion": True}  # fused multiply-adds, whose default varies with the release


class Kernels(NamedTuple):
    """The launches of a step. `stress` runs before each of the others."""

    stress: Any
    predict: Any
    correct: Any


@functools.cache
def kernels() -> Kernels:
    """The traced kernels. Triton compiles each at its first launch."""
    q, stage = len(Q), STRESS_Y.stop
    return Kernels(
        trace(stages.stress, field=q, activity=len(ALPHA), stage=stage),
        trace(stages.predict, field=q, stage=stage, out=q),
        trace(stages.correct, field=q, guess=q, stage=stage, out=q),
    )


def evolve(
    initial: Tensor, protocol: Tensor, material: Material, dt: float, substeps: int
) -> Tensor:
    """`(steps + 1, *batch, 3, ny, nx)` from `initial` `(*batch, 3, ny, nx)`."""
    *batch, _, ny, nx = initial.shape
    trajectory = initial.new_empty(len(protocol) + 1, *initial.shape)
    trajectory[0] = initial
    guess = initial.new_empty(initial.shape)
    stage = initial.new_empty(*batch, STRESS_Y.stop, ny, nx)
    programs = (initial[..., 0, 0, 0].numel() * -(-ny * nx // BLOCK),)
    stress, predict, correct = (functools.partial(k[programs], **OPTIONS) for k in kernels())
    shared = initial.new_tensor([*material, dt]), nx, ny
    rows = zip(trajectory[:-1], trajectory[1:], protocol.to(initial).contiguous(), strict=True)
    with torch.cuda.device_of(initial):  # Triton launches on the current device
        for field, out, activity in rows:
            for _ in range(substeps):
                stress(field, activity, stage, *shared)
                predict(field, stage, guess, *shared)
                stress(guess, activity, stage, *shared)
                correct(field, guess, stage, out, *shared)  # reads no neighbour of `field`,
                field = out  # so the later steps of a row work in place
    return trajectory


@functools.cache
def works(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernels take a step there as torch does. Warns, once, if they do not."""
    values = torch.arange(2 * 4 * 11 * 13, dtype=dtype, device="cpu").sin().view(2, 4, 11, 13)
    initial, activity = (0.3 * values[:, :3]).to(device), values[None, :, 3].to(device)
    problem = initial, activity, Material(0.7, 0.11, 3.5, 0.13, 1.5, 9.0), 0.6, 1
    try:
        ours, plain = evolve(*problem), stepping.evolve(*problem, stepping.heun_step)
        difference = float((ours - plain).abs().max())
    except ImportError as error:
        fault = f"Triton is missing ({error}); pip install triton"
    except Exception as error:  # a compiler, a driver and a linker each raise their own
        fault = f"its Triton kernel failed ({type(error).__name__}: {error})"
    else:
        if difference <= 100 * torch.finfo(dtype).eps:
            return True
        fault = f"a step of its Triton kernel differs from torch's by {difference:.1e}"
    warnings.warn(
        f"The nematic runs on {device} in plain torch, with a hundred times as many launches, "
        f"because {fault}. The CPU may be faster; backend='torch' silences this.",
        stacklevel=2,
    )
    return False
