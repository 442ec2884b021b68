"""The Triton kernels without a GPU: run by Triton's interpreter, and compiled for an A100."""

import re
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from systems import ActiveNematic
from systems.nematic import gpu, physics

if sys.platform != "linux":
    pytest.skip("Triton is built for Linux", allow_module_level=True)
import triton

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def untraced(monkeypatch, tmp_path):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    yield
    gpu.kernels.cache_clear()
    gpu.works.cache_clear()


@pytest.fixture
def interpreted(monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "1")


@pytest.mark.parametrize(
    ("shape", "steps", "dtype", "tolerance"),
    [((3, 3, 4), 2, torch.float64, 1e-14), ((2, 3, 9, 15), 1, torch.float32, 2e-7)],
)
def test_the_interpreter_equals_torch(interpreted, shape, steps, dtype, tolerance):
    *batch, _, ny, nx = shape
    usual = ActiveNematic(torch.zeros(shape), 1).material._asdict()
    constants = {name: value * (0.7 + 0.4 * torch.rand(()).item()) for name, value in usual.items()}
    plain = ActiveNematic(0.2 * torch.randn(shape), steps, steps, 0.6, backend="torch", **constants)
    protocol = torch.randn(steps, *batch, nx, ny, dtype=dtype).mT
    ours = gpu.evolve(plain.to(dtype).initial, protocol, plain.material, 0.6, steps)
    assert_close(ours, plain.simulate(protocol), rtol=0, atol=tolerance)


@pytest.mark.parametrize("pointer", ["*fp32", "*fp64"])
def test_it_compiles_for_a_gpu_and_spills_no_register(pointer, tmp_path):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    for kernel in gpu.kernels():
        signature = {name: "i32" if name in ("nx", "ny") else pointer for name in kernel.arg_names}
        compiled = triton.compile(
            ASTSource(kernel, signature), GPUTarget("cuda", 80, 32), gpu.OPTIONS
        )
        assert ("f64" if pointer == "*fp32" else "f32") not in compiled.asm["ptx"]
        (tmp_path / "kernel.ptx").write_text(compiled.asm["ptx"])
        command = [triton.knobs.nvidia.ptxas.path, "-v", "--gpu-name=sm_80", "kernel.ptx"]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert re.findall(r"(\d+) bytes spill", report.stderr) == ["0", "0"]


@pytest.mark.filterwarnings("error")
def test_a_sound_kernel_is_checked_once(interpreted, monkeypatch):
    assert gpu.works(CPU, torch.float32)
    monkeypatch.delattr(gpu, "evolve")
    assert gpu.works(CPU, torch.float32)


@pytest.mark.parametrize("factor", [1.001, float("nan")])
def test_a_kernel_that_differs_is_not_used(interpreted, monkeypatch, factor):
    gpu.kernels()
    monkeypatch.setattr(physics, "predict", lambda q, slope, dt: q + factor * dt * slope)
    with pytest.warns(UserWarning, match="plain torch.*differs from torch's by"):
        assert not gpu.works(CPU, torch.float32)


def test_a_missing_triton_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(UserWarning, match="pip install triton"):
        assert not gpu.works(CPU, torch.float32)


def test_a_kernel_that_cannot_be_launched_is_not_used():
    with pytest.warns(UserWarning, match="Triton kernel failed"):  # it is given CPU tensors
        assert not gpu.works(CPU, torch.float32)


@pytest.mark.parametrize("works", [True, False])
def test_a_cuda_trial_takes_the_kernel_if_it_works(interpreted, monkeypatch, works):
    nematic, calls, evolve = ActiveNematic(0.2 * torch.randn(3, 4, 5), 1, 1), [], gpu.evolve
    expected = nematic()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.cuda, "device_of", lambda _: torch.no_grad())
    monkeypatch.setattr(gpu, "evolve", lambda *problem: calls.append(1) or evolve(*problem))
    with monkeypatch.context() as patch:
        patch.setattr(gpu, "works", lambda *_: works)
        assert_close(nematic(), expected)
        assert nematic.simulate(nematic.protocol).requires_grad  # which the kernel cannot give
    assert len(calls) == works
