"""What a run knows of each system. A new system is one module here, and its flags."""

from torchlocal.lab.tasks.apparatus import ApparatusTask
from torchlocal.lab.tasks.base import Task
from torchlocal.lab.tasks.bead import BeadTask
from torchlocal.lab.tasks.defect import DefectTask
from torchlocal.lab.tasks.field import FieldTask
from torchlocal.lab.tasks.markov import MarkovTask
from torchlocal.lab.tasks.membrane import MembraneTask

__all__ = ["TASKS", "BeadTask", "Task"]

TASKS: dict[str, type[Task]] = {
    task.name: task
    for task in (ApparatusTask, BeadTask, DefectTask, FieldTask, MarkovTask, MembraneTask)
}
