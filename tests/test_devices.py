"""Every system and rule stays on the device of its tensors.

With no GPU, the `meta` device stands in: it has no values, so any synchronisation with the host
raises, and a dispatch mode rejects stray CPU tensors. Values are for `test_accelerator.py`.
"""

import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.cases import all_cases, is_pretending

CASES = all_cases()
ON_DEVICE = {name: case for name, case in CASES.items() if not case.needs_values}
COPIES = (torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default)


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device for x in tensors if x.ndim or x.device.type != "cpu"}
        if len(devices) > 1 and func not in COPIES:
            raise RuntimeError(f"{func} mixes {sorted(map(str, devices))}")
        return func(*args, **(kwargs or {}))


def two_steps(case, device):
    torch.manual_seed(0)
    module = case.module()
    optimizer = case.rule(module)
    module.to(device)
    # `.to("meta")` makes new parameters, where a move to a real device keeps the old ones.
    if device == "meta":
        optimizer = _rebound(case, module, optimizer)
    with OneDevice():
        for _ in range(2):
            optimizer.zero_grad()
            case.trial(module)
            optimizer.step()
    return list(module.parameters())


def _rebound(case, module, optimizer):
    if not case.physical:
        return case.rule(module)  # which takes the model over
    optimizer.param_groups[0]["params"] = [module.protocol]
    return optimizer


def test_the_mode_catches_a_stray_tensor_and_a_synchronisation():
    on_meta = torch.zeros(2, device="meta")
    with OneDevice(), pytest.raises(RuntimeError, match="mixes"):
        on_meta @ torch.zeros(2)
    with pytest.raises(RuntimeError):
        bool(on_meta.sum())


@pytest.mark.parametrize("case", ON_DEVICE.values(), ids=ON_DEVICE)
def test_no_stray_tensor_and_no_synchronisation(case):
    assert all(p.grad.is_meta for p in two_steps(case, "meta") if p.requires_grad)


@pytest.mark.skipif(is_pretending(), reason="this is that run")
def test_the_pretend_accelerator(request):
    """It changes torch for the whole process, so its tests run in another."""
    command = [sys.executable, "-m", "pytest", "-q", "--pretend", "tests/test_accelerator.py"]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout
