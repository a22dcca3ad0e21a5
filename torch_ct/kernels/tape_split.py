"""Any recorded program as a smooth part plus kinks, for the interior-point method. Autograd does the work."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.split import Kinks, Split
from torch_ct.proof.kinks import with_slopes
from torch_ct.proof.program import Program
from torch_ct.proof.tape import Read

_BATCH_VALUES = 2**21  # in one intermediate result, when many columns of the matrix are made at once
_DIAGONAL_PROBES = 8
_DIFFERENCE = 1e-6  # relative; a step over which gradients are compared, where autograd has no second derivative

Piece = tuple[int | None, Tensor, Tensor]  # whose loss it is part of, its value, and the arguments of its kinks


class TapeSplit(Split):
    """Recorded losses, split into a smooth part and kinks.

    The program must have tapes. `probe` is a random point, which is the same for every recording.

    An element is one of the numbers that a kink's step gives. It has a kink here for each group that it counts in.

    Attributes:
        slope_order: For each element, the place of its slope. The places follow the elements' values at `probe`, so
            that slopes stay good for a recording with the rows in another order.
    """

    def __init__(self, program: Program, probe: Tensor) -> None:
        self._program, self._like = program, probe
        self.blocks = [np.arange(len(probe))]
        self.is_linear = all(found.are_all_that_curves for _, found in program.kinks)
        groups, self._elements, masses = self._masses()
        self._at_zero = self._arguments(torch.zeros_like(probe))
        keys = self._arguments(probe).cpu().numpy() + self._by_element(masses * np.sin(groups + 1.0))
        self.slope_order = keys.argsort(kind="stable").argsort()
        self.kinks = Kinks(groups, masses, self.slope_order[self._elements], len(keys))
        reads = (read for _, found in program.kinks for read in found.tape.reads() if isinstance(read, Read))
        self._batch = max(1, _BATCH_VALUES // max([len(probe), *(read.value.layout.end for read in reads)]))
        self._bent: tuple[Tensor, np.ndarray, Tensor] = probe, np.zeros(0), self._at_zero
        self._graphs: list[tuple[Tensor, Tensor]] = []

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces = list(self._pieces(self._tensor(x)))
        smooth = self._program.total((index, value) for index, value, _ in pieces)
        return self._joined([z for _, _, z in pieces]).cpu().numpy()[self._elements], smooth.cpu().numpy()

    def along(self, step: np.ndarray) -> np.ndarray:
        size = np.abs(step).max() or 1.0  # a short step would be lost in the rounding of the constant terms
        return size * (self._arguments(self._tensor(step / size)) - self._at_zero).cpu().numpy()[self._elements]

    @torch.enable_grad()
    def pull(self, forces: np.ndarray) -> np.ndarray:
        x, left = torch.zeros_like(self._like).requires_grad_(), self._tensor(self._by_element(forces))
        total = torch.zeros_like(self._like)
        for _, _, z in self._pieces(x):
            own, left = left[: len(z)], left[len(z) :]
            total += _gradient(z.dot(own), x)
        return total.cpu().numpy()

    def jacobian(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """An element that counts in several groups has a slope in each. Their differences are added afterwards."""
        shared = np.zeros(len(self._at_zero))
        shared[self._elements] = slopes
        lined = self._program.with_lines(with_slopes(self._tensor(shared)))
        jacobian = lined.jacobian(self._tensor(x), in_float32=False)[1].cpu().numpy()
        rest = self.kinks.masses * (slopes - shared[self._elements])
        for group in np.unique(self.kinks.groups[rest != 0]):
            jacobian[group] += self.pull(rest * (self.kinks.groups == group))
        return jacobian

    def bend(self, x: np.ndarray, w: np.ndarray, stiffness: np.ndarray) -> None:
        self._bent = self._tensor(x), self._program.own_weights(w), self._tensor(self._by_element(stiffness))
        self._graphs = []
        if not self._program.store.spilled:  # a graph holds its constants in memory
            self._graphs = list(self._gradients(self._bent[0]))

    def diagonal(self) -> np.ndarray:
        """The lengths of the matrix's rows, which are at least its diagonal, from a few random products."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DIAGONAL_PROBES, len(self._like)))
        return np.sqrt(np.square([self.times(step) for step in signs]).mean(0))

    def block(self, index: np.ndarray) -> np.ndarray:
        parts = np.array_split(index, -(-len(index) // self._batch))
        units = (np.equal.outer(part, np.arange(len(self._like))).astype(float) for part in parts)
        return np.concatenate([self._products(steps)[:, index] for steps in units])

    def times(self, step: np.ndarray) -> np.ndarray:
        with suppress(RuntimeError):
            return self._second_derivative(step)
        x = self._bent[0]
        length = _DIFFERENCE * (1 + float(x.abs().max())) / (np.abs(step).max() or 1.0)
        ends = x + length * self._tensor(step), x - length * self._tensor(step)
        ahead, behind = (sum(part.detach().cpu().numpy() for _, part in self._gradients(end)) for end in ends)
        return np.nan_to_num((ahead - behind) / (2 * length))

    def _products(self, steps: np.ndarray) -> np.ndarray:
        with suppress(RuntimeError):  # not every operation takes a batch
            return self._second_derivative(steps)
        return np.array([self.times(step) for step in steps])

    def _second_derivative(self, steps: np.ndarray) -> np.ndarray:
        """The matrix times one vector, or times each row. At the tip of a cone, where it has none, this gives zeros."""
        seeds = self._tensor(steps)
        total = torch.zeros_like(seeds)
        for x, gradient in self._graphs or self._gradients(self._bent[0]):
            if gradient.requires_grad:
                options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": seeds.dim() > 1}
                (part,) = torch.autograd.grad(gradient, x, seeds, **options)
                total += 0.0 if part is None else part.nan_to_num(0.0, 0.0, 0.0)
        return total.cpu().numpy()

    @torch.enable_grad()
    def _gradients(self, point: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each piece, a variable, and in it the gradient of a function whose Hessian is its part of the matrix."""
        (_, weights, left), x = self._bent, point.detach().requires_grad_()
        for index, value, z in self._pieces(x):
            own, left = left[: len(z)], left[len(z) :]
            smooth = (
                0.0 if self.is_linear else (value * x.new_tensor(weights if index is None else weights[index])).sum()
            )
            yield x, _gradient(smooth + own.dot(z.square()) / 2, x, create_graph=True)

    def _pieces(self, x: Tensor) -> Iterator[Piece]:
        """With each kink's left side in its place."""
        arguments: list[Tensor] = []

        def line(left: Tensor, rise: Tensor, sign: int) -> Tensor:
            arguments.append(sign * rise.flatten())
            return left + torch.zeros_like(rise)

        for index, value in self._program.with_lines(line).replayed(x):
            yield index, value, self._joined(arguments)
            arguments.clear()

    @torch.enable_grad()
    def _masses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each kink's group, element and mass: how much that group's loss rises with the element."""
        nudges: list[Tensor] = []

        def line(left: Tensor, rise: Tensor, sign: int) -> Tensor:
            nudges.append(rise.new_zeros(rise.numel(), requires_grad=True))
            return left + sign * nudges[-1].view(rise.shape)

        found, first = [(np.zeros(0, dtype=np.int64),) * 3], 0
        for index, value in self._program.with_lines(line).replayed(self._like):
            for own, loss in enumerate(value.flatten() if nudges else (), index or 0):
                group, share = self._program.group_of(own)
                parts = torch.autograd.grad(loss, nudges, retain_graph=True, materialize_grads=True)
                masses = share * self._joined(list(parts)).cpu().numpy()
                elements = np.flatnonzero(masses > 0)
                found.append((np.full(len(elements), group), first + elements, masses[elements]))
            first += sum(map(len, nudges))
            nudges.clear()
        groups, elements, masses = map(np.concatenate, zip(*found, strict=True))
        return groups, elements, masses.astype(float)

    def _arguments(self, x: Tensor) -> Tensor:
        return self._joined([z for _, _, z in self._pieces(x)])

    def _by_element(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._elements, values, len(self._at_zero))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([self._like[:0], *parts])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self._like.new_tensor(values)


def _gradient(value: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(value, x, create_graph=create_graph, materialize_grads=True)[0].to_dense()
