"""What other machines have: a container's limit, autocast, a GPU that may not work, and NCCL."""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

import systems
from systems.nematic import gpu
from systems.particles import ranks as ensemble
from torchlocal import FeedbackAlignment
from torchlocal.core import memory, ranks
from torchlocal.lab import devices
from torchlocal.lab.tasks import TASKS

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 2**20}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 2**20}),
        ("5:cpu,cpuacct:/\n4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": 2**20}),
    ],
    ids=["container", "batch-job", "version-1"],
)
def test_a_containers_limit_counts(groups, files, tmp_path, monkeypatch):
    def build():
        return systems.Bead(100_000, 0.1, 0.2)

    def learn():
        model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
        FeedbackAlignment(model, 0.1)
        model(torch.ones(1, 2)).sum().backward()

    monkeypatch.setattr(memory, "ROOT", tmp_path)
    build(), learn()
    files = {f"sys/fs/cgroup/{name}": files[name] for name in files} | {"proc/self/cgroup": groups}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.total(CPU) == 2**20
    with pytest.raises(ValueError, match="fewer steps"):
        build()
    with pytest.raises(MemoryError, match="free on cpu"):
        learn()


@pytest.mark.parametrize(
    "make",
    [
        lambda: systems.Bead(40, 0.1, 0.3),
        lambda: systems.LinearForces([[2.0, 0.7], [0.7, 1.0]], 4, 0.1),
        lambda: systems.FokkerPlanck(systems.Morse(weak=0.5), (-5, 9, 29), 4, 0.2),
    ],
)
def test_autocast_changes_no_diagnostic(make):
    def diagnostics():
        states = system.simulate(protocol)
        of_states = (ask(states[1:], protocol) for ask in (system.conjugate, system.fisher))
        of_protocol = (system.lag, system.dissipated_work, system.friction)
        return states, *of_states, *(ask(protocol) for ask in of_protocol)

    system = make()
    protocol = system.protocol.detach() + 0.37
    expected = diagnostics()
    with torch.autocast("cpu"):
        torch.testing.assert_close(diagnostics(), expected, rtol=0, atol=0)


def task(name, *shape, **settings):
    return TASKS[name](torch.empty(shape, device="meta"), None, settings)


LARGE = task("defect", 21, 2, grid=[512, 512])


@pytest.fixture
def cuda(monkeypatch):
    """A GPU of 16 GiB whose kernels work, until a test says otherwise."""
    found, ones = SimpleNamespace(memory=2**34, triton=True, error=None), torch.ones

    def on_cpu(*shape, dtype, device):
        if found.error:
            raise found.error
        return ones(*shape, dtype=dtype)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", on_cpu)
    monkeypatch.setattr(memory, "total", lambda device: found.memory)
    monkeypatch.setattr(gpu, "works", lambda device, dtype: found.triton)
    return found


@pytest.mark.parametrize(
    ("work", "device"),
    [
        (task("bead", 100_000), "cpu"),
        (task("markov", 101, 20), "cpu"),
        (task("markov", 101, 1000), "cuda"),
        (task("membrane", 100_000, 200), "cpu"),
        (task("membrane", 201, 512, 512), "cuda"),
        (task("defect", 17, 2, grid=[64, 64]), "cpu"),
        (LARGE, "cuda"),
    ],
)
def test_only_large_work_goes_to_the_gpu(cuda, work, device):
    choice = devices.choose(None, work)
    assert choice.device.type == device
    assert choice.note.startswith(
        {"cpu": "Computing on the CPU", "cuda": "Computing on cuda"}[device]
    )
    assert devices.choose("cuda", work).device.type == "cuda"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"error": RuntimeError("no kernel image is available\nCompile with")}, "no kernel image"),
        ({"memory": 2**28}, "too little memory"),
        ({"triton": False}, "Triton"),
    ],
)
def test_a_gpu_that_is_unfit_is_passed_over_with_the_reason(cuda, fault, cause):
    vars(cuda).update(fault)
    device, note = devices.choose(None, LARGE)
    assert device == CPU
    assert cause in note


@pytest.mark.parametrize(("chosen", "used"), [(0, 3), (2, 2)])
@pytest.mark.parametrize("send", [ranks.gather, ensemble.common_seed])
def test_each_rank_has_its_own_gpu_before_nccl_sends(send, chosen, used, monkeypatch):
    current, sent_from = [chosen], []
    monkeypatch.setenv("LOCAL_RANK", "3")
    answers = {"is_initialized": True, "get_rank": 7, "get_world_size": 8}
    for name, answer in (answers | {"get_backend_config": "cuda:nccl"}).items():
        monkeypatch.setattr(dist, name, lambda answer=answer: answer)
    for name in ("all_gather_object", "all_reduce"):
        monkeypatch.setattr(dist, name, lambda *_: sent_from.append(current[-1]))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(torch.Tensor, "cuda", torch.Tensor.clone)
    send(5)
    assert sent_from == [used]
