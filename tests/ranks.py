"""Run a function in real processes joined by gloo on the loopback interface."""

import datetime
import inspect
import os
import runpy
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing


def run_ranks(function, *args, world=2):
    """What `function(rank, *args)` returns on each rank, as a list; its errors are raised here.

    `function` stands at the top level of its file. Starting the ranks takes seconds, so let
    one call gather what several tests need.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # By file and name, since pytest imports test modules under names that a child cannot.
        job = (inspect.getfile(function), function.__name__, args, world, folder)
        torch.multiprocessing.set_forkserver_preload(["torch._dynamo"])  # imported once, for all
        torch.multiprocessing.start_processes(_serve, job, world, start_method="forkserver")
        return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(world)]


def _serve(rank, file, name, args, world, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(world))
    torch.set_num_threads(1)
    function = runpy.run_path(file)[name]
    dist.init_process_group(
        "gloo",
        init_method=(folder / "store").as_uri(),
        rank=rank,
        world_size=world,
        timeout=datetime.timedelta(seconds=120),
    )
    try:
        torch.save(function(rank, *args), folder / f"{rank}.pt")
        dist.barrier()
    finally:
        dist.destroy_process_group()
