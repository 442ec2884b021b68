"""A quick start, since a lab waits for `refine` after every trial.

Both savings change the whole process, so they are for the command alone, and never for a script.
"""

import gc
import importlib
import sys


def load() -> None:
    """Import the lab. The garbage collector would search its modules many times, in vain."""
    gc.disable()
    try:
        importlib.import_module("torchlocal.lab.run")
        _leave_out_the_compiler()
        if "triton" not in sys.modules:  # which would report its objects as leaked at exit
            gc.freeze()
    finally:
        gc.enable()


def _leave_out_the_compiler() -> None:
    """Unwrap the methods by which an optimizer hides from `torch.compile`.

    Their first call imports the compiler, which takes as long as torch itself. No command compiles.
    """
    import torch
    from torch.optim import SGD, Optimizer

    for name in ("add_param_group", "state_dict", "load_state_dict", "zero_grad"):
        method = getattr(Optimizer, name)
        setattr(Optimizer, name, getattr(method, "__wrapped__", method))
    if plain := getattr(SGD.step, "__wrapped__", None):
        SGD.step = torch.no_grad()(plain)  # type: ignore[method-assign]
