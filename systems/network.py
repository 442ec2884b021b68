"""Nodes joined by bonds: springs and masses, or resistors and capacitors."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from systems import _checks
from systems._jit import kernel
from torchlocal.core import checks


class SpringNetwork(nn.Module):
    """A network that starts at rest, and whose constants `log_k` are there to be learned.

        m q″ + γ q′ = −∇H + forces,        H = ½ Σ k · stretch² + ½ Σ anchor · q²

    Nodes that have places are joined by springs, which turn as they move; q is the displacement.
    Nodes that are only counted have one q each, and a stretch is a difference of two. With no mass
    that is a circuit: q is a voltage, k a conductance, γ a capacitance and a force a current.

    Each substep is one of semi-implicit Euler. It is stable while h²λ < 4m + 2hγ, where h is
    `dt / substeps`, and λ is at most a node's anchor plus twice the sum of its k.

    Args:
        nodes: their places, `(nodes, dimensions)`, or their number.
        edges: the two nodes of each bond, `(bonds, 2)`.
        inputs, outputs: the nodes that are driven, and those that are read and nudged. Each has
            one column for each dimension.
        dt: time for which a row of forces is held.
        substeps: steps of the integrator in a row.
        stiffness: the first k, of all bonds or of each.
        mass, damping, anchor: m, γ and the stiffness of a tie to the ground, of all nodes or each.

    Example:
        >>> divider = SpringNetwork(2, [(0, 1)], inputs=[0], outputs=[1], dt=0.2, anchor=1.0)
        >>> divider(torch.ones(100, 1, 1))[-1]
        tensor([[0.3333]])
    """

    places: Tensor
    edges: Tensor
    inputs: Tensor
    outputs: Tensor
    mass: Tensor
    damping: Tensor
    anchor: Tensor

    def __init__(
        self,
        nodes: Any,
        edges: Any,
        inputs: Any,
        outputs: Any,
        dt: float,
        *,
        substeps: int = 1,
        stiffness: Any = 1.0,
        mass: Any = 0.0,
        damping: Any = 1.0,
        anchor: Any = 0.0,
    ) -> None:
        super().__init__()
        self.dt, self.substeps = _checks.positive("dt", dt), checks.count("substeps", substeps)
        self.linear = isinstance(nodes, numbers.Number)  # as springs are that have no length
        places = torch.zeros(checks.count("nodes", nodes), 1) if self.linear else nodes
        self.register_buffer("places", places := _checks.tensor("nodes", places))
        if places.ndim != 2 or not places.numel():
            raise ValueError(
                f"nodes has shape {tuple(places.shape)}; give (nodes, dimensions), or a number."
            )
        self.register_buffer("edges", _nodes("edges", edges, len(places), (2,)))
        for name, some in (("inputs", inputs), ("outputs", outputs)):
            self.register_buffer(name, _nodes(name, some, len(places), ()))
        for name, value in (("mass", mass), ("damping", damping), ("anchor", anchor)):
            self.register_buffer(name, _each(name, value, len(places)))
        self.log_k = nn.Parameter(_each("stiffness", stiffness, len(self.edges)).log())
        for fault, wrong in {
            "Bond {} has stiffness 0, which cannot learn; give it more": self.log_k.isinf(),
            "Node {} has neither mass nor damping; give it one": self.mass + self.damping == 0,
            "Bond {} has both ends in one place; remove it": (self._rest()[1] == 0).flatten()
            & (not self.linear),
        }.items():
            if wrong.any():
                raise ValueError(f"{fault.format(int(wrong.nonzero()[0]))}.")
        self.trajectory: Tensor | None = None

    def energy(self, states: Tensor) -> Tensor:
        """H of each of `states`, `(..., nodes * dimensions)`."""
        q = states.reshape(-1, *self.places.shape).permute(2, 0, 1).contiguous()
        shift, (rest, length) = self._across(q), self._rest()
        stretch = shift[0] if self.linear else _stretch(shift, rest, length)
        twice = (self.log_k.exp() * stretch**2).sum(-1) + (self.anchor * q**2).sum((0, -1))
        return twice.view(states.shape[:-1]) / 2

    @torch.no_grad()
    def forward(self, drive: Any, nudge: Any = None) -> Tensor:
        """Play forces `(steps, *batch, columns)` on the inputs and on the outputs.

        Stores all states in `trajectory`, and returns the outputs, `(steps + 1, *batch, columns)`.
        """
        self.trajectory = states = self.simulate(drive, nudge)
        return torch.unflatten(states, -1, self.places.shape)[..., self.outputs, :].flatten(-2)

    def simulate(self, drive: Any, nudge: Any = None) -> Tensor:
        """The trajectory. Stores nothing, and is differentiable if autograd is on."""
        forces, pushed = self._forces("drive", drive, self.inputs), self.inputs
        if nudge is not None:
            nudge = self._forces("nudge", nudge, self.outputs, forces.shape[:-1])
            forces, pushed = torch.cat([forces, nudge], -1), torch.cat([pushed, self.outputs])
        (steps, *batch, _), (nodes, dimensions) = forces.shape, self.places.shape
        forces = forces.reshape(steps, math.prod(batch), len(pushed), dimensions)
        # A substep moves a node by `kept` times its last move, plus `gain` times the force on it.
        h, k, (rest, length) = self.dt / self.substeps, self.log_k.exp(), self._rest()
        kept, gain = (top / (self.mass + h * self.damping) for top in (self.mass, h * h))
        if k.is_cpu and k.element_size() >= 4 and not torch.is_grad_enabled():
            rows = forces.new_zeros(steps + 1, forces.shape[1], nodes, dimensions)
            bonds = self.edges, k, rest[:, 0], length[0]
            parts = rows, forces, pushed, *bonds, kept, gain, self.anchor
            arrays: Any = [part.detach().contiguous().numpy() for part in parts]
            floor = arrays[0].dtype.type(1e7 * torch.finfo(k.dtype).tiny)  # subnormals are slow
            _march(tuple(range(dimensions)), self.substeps, floor, *arrays)
            return rows.view(steps + 1, *batch, self.places.numel())
        q = move = forces.new_zeros(dimensions, forces.shape[1], nodes)
        states, (a, b) = [q], self._ends(q)
        for push in forces.permute(0, 3, 1, 2):
            load = torch.zeros_like(q).index_add(2, pushed, push)
            for _ in range(self.substeps):
                shift = self._across(q)
                if self.linear:
                    pull = k * shift
                else:
                    stretch = _stretch(shift, rest, length)
                    pull = k * stretch / (length + stretch) * (rest + shift)
                force = (load - self.anchor * q).scatter_add(2, a, pull).scatter_add(2, b, -pull)
                move = kept * move + gain * force
                q = q + move
            states.append(q)
        return torch.stack(states).permute(0, 2, 3, 1).reshape(steps + 1, *batch, -1)

    def _across(self, q: Tensor) -> Tensor:
        """The difference of `q` `(dimensions, batch, nodes)` along each bond."""
        a, b = self._ends(q)
        return q.gather(2, b) - q.gather(2, a)

    def _ends(self, q: Tensor) -> list[Tensor]:
        return [end.expand(*q.shape[:2], -1) for end in self.edges.T]

    def _rest(self) -> tuple[Tensor, Tensor]:
        rest = self._across(self.places.T[:, None])
        return rest, rest.square().sum(0).sqrt()

    def _forces(self, name: str, rows: Any, on: Tensor, axes: Any = None) -> Tensor:
        like = self.places
        forces = rows.to(like) if isinstance(rows, Tensor) else _checks.tensor(name, rows, like)
        wanted = (*(axes or forces.shape[:-1] or ["steps"]), len(on) * self.places.shape[1])
        if forces.shape != wanted:
            raise ValueError(
                f"{name} has shape {tuple(forces.shape)}; give {wanted}: a row for each step, any "
                "batch, and a column for each dimension of each node that it pushes."
            )
        return forces


def _stretch(shift: Tensor, rest: Tensor, length: Tensor) -> Tensor:
    """|rest + shift| − length, in a form that keeps its digits when the shift is small."""
    growth = (shift * (2 * rest + shift)).sum(0)
    return growth / ((length**2 + growth).sqrt() + length)


@kernel()
def _march(axes: tuple[int, ...], substeps: int, floor: float, *arrays: np.ndarray) -> None:
    """The same substeps on the CPU. Loops over the tuple `axes` unroll; the others vectorise."""
    rows, forces, pushed, edges, k, rest, length, kept, gain, anchor = arrays
    shift, tension = np.empty_like(rest), k.copy()
    for member in range(rows.shape[1]):
        q, move, force = [np.zeros((len(axes), len(kept)), k.dtype) for _ in range(3)]
        for step in range(len(forces) * substeps):
            for i in range(len(pushed)):
                for x in range(len(axes)):
                    force[x, pushed[i]] += forces[step // substeps, member, i, x]
            for j in range(len(k)):
                a, b = np.uintp(edges[j, 0]), np.uintp(edges[j, 1])
                for x in range(len(axes)):
                    shift[x, j] = q[x, b] - q[x, a]
            for j in range(len(k) if length[0] else 0):
                growth = k.dtype.type(0)
                for x in range(len(axes)):
                    growth += shift[x, j] * (rest[x, j] + rest[x, j] + shift[x, j])
                now = np.sqrt(length[j] * length[j] + growth)
                tension[j] = k[j] * (growth / (now * (now + length[j])))
            for j in range(len(k)):
                a, b = np.uintp(edges[j, 0]), np.uintp(edges[j, 1])
                for x in range(len(axes)):
                    pull = tension[j] * (rest[x, j] + shift[x, j])
                    force[x, a] += pull
                    force[x, b] -= pull
            for x in range(len(axes)):
                for i in range(len(kept)):
                    new = kept[i] * move[x, i] + gain[i] * (force[x, i] - anchor[i] * q[x, i])
                    move[x, i], force[x, i] = k.dtype.type(0) if abs(new) < floor else new, 0
                    q[x, i] += move[x, i]
            if (step + 1) % substeps == 0:
                for i in range(len(kept)):
                    for x in range(len(axes)):
                        rows[(step + 1) // substeps, member, i, x] = q[x, i]


def _nodes(name: str, values: Any, count: int, row: tuple[int, ...]) -> Tensor:
    index = _checks.tensor(name, values, torch.zeros((), device="cpu").double())
    whole = index == index.round().clamp(0, count - 1)
    if index.shape[1:] != row or not (index.ndim and index.numel() and whole.all()):
        raise ValueError(
            f"{name} is {reprlib.repr(values)}; give a list of {'pairs of ' * len(row)}nodes, "
            f"numbered from 0 to {count - 1}."
        )
    return index.long()


def _each(name: str, values: Any, count: int) -> Tensor:
    each = _checks.tensor(name, values)
    if each.shape not in ((), (count,)) or (each < 0).any():
        raise ValueError(
            f"{name} is {reprlib.repr(values)}; give one number or {count}, none of them negative."
        )
    return each.expand(count).clone()
