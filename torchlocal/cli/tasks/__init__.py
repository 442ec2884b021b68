"""What the commands know of each system. A new system is one module here, and its flags."""

from torchlocal.cli.tasks.base import Task
from torchlocal.cli.tasks.bead import BeadTask
from torchlocal.cli.tasks.defect import DefectTask
from torchlocal.cli.tasks.markov import MarkovTask
from torchlocal.cli.tasks.membrane import MembraneTask

__all__ = ["TASKS", "Task"]

TASKS: dict[str, type[Task]] = {
    task.name: task for task in (BeadTask, DefectTask, MarkovTask, MembraneTask)
}
