"""The linear system of one Newton step: by Cholesky where that is affordable, and else by conjugate gradients."""

from dataclasses import dataclass

import numpy as np

from torch_ct.methods.interior.factors import Factor, ReducedFactor, loners_of
from torch_ct.problem.split import Split
from torch_ct.problem.state import checkpointed

_ALWAYS_WHOLE = 1024  # parameters; choosing among fewer would cost more than it saves
_ALL_BLOCKS = 2**24  # entries
_FEW = 16  # a block that cannot hold all the parameters which need it is made this many times narrower
_COUPLED = 1.0  # times a parameter's own curvature; with less from the data, a diagonal describes it well
_MOST_GROUPS = 512  # in the preconditioner; the stiffest are taken
_MANY_ITERATIONS = 150  # until a solve needs so many, the dense blocks are kept `_FEW` times smaller
_MOST_ITERATIONS = 500


@checkpointed("linear_experience")
@dataclass
class Experience:
    """What earlier systems have shown: the matrix's `loners`, and the most `iterations` that a solve has needed."""

    loners: np.ndarray | None = None
    iterations: int = 0


class LinearSystem:
    """The linear equations of one Newton step, and their solver.

    The matrix that `split` has fixed, plus diag(`own`), plus `coupling.T @ coupling`.

    `own` is the curvature of the penalty, and `coupling` has a row for each group. A small system is factored whole.
    For a larger one, the preconditioner has a dense block on the parameters that the data curves more than the penalty
    does, a diagonal on the others, and the coupling. Under l1, those parameters are the ones that are not zero.
    """

    def __init__(self, split: Split, own: np.ndarray, coupling: np.ndarray, experience: Experience) -> None:
        self._split, self._own, self._coupling = split, own, coupling
        self._experience = experience
        self._whole: Factor | ReducedFactor | None = None
        if len(split.blocks) == 1 and len(own) <= _ALWAYS_WHOLE:
            self._whole = self._factored(self._block(split.blocks[0]))
            return
        diagonal = split.diagonal()
        chosen = (block[self._coupled(diagonal[block] / own[block])] for block in split.blocks)
        self._factors = [(index, Factor(self._block(index))) for index in chosen if len(index)]
        self._diagonal = diagonal + own
        self._rows = coupling[_largest(np.square(coupling) @ (1 / self._diagonal), _MOST_GROUPS, 0.0)]
        self._solved_rows = self._by_blocks(self._rows.T)
        self._schur = Factor(np.eye(len(self._rows)) + self._rows @ self._solved_rows) if len(self._rows) else None

    def solve(self, right: np.ndarray, accuracy: float, refines: bool) -> np.ndarray:
        """The solution, or a vector whose residual, taken as a gradient, lowers the penalty by at most `accuracy`.

        If it `refines`, the rounding of a whole factor is mended once.
        """
        if self._whole is not None:
            solution = self._whole.solve(right)
            return solution + self._whole.solve(right - self._times(solution)) if refines else solution
        solution, residual, direction, last = np.zeros_like(right), right.copy(), np.zeros_like(right), 1.0
        for iteration in range(_MOST_ITERATIONS):
            self._experience.iterations = max(self._experience.iterations, iteration)
            preconditioned = self._precondition(residual)
            size = residual @ preconditioned
            direction = preconditioned + (size / last) * direction
            image = self._times(direction)
            curvature, last = direction @ image, size
            if not (curvature > 0 and size > 0):
                break
            solution += (size / curvature) * direction
            residual -= (size / curvature) * image
            if residual @ (residual / self._own) <= 2 * accuracy:
                break
        return solution

    def _times(self, step: np.ndarray) -> np.ndarray:
        return self._split.times(step) + self._own * step + (self._coupling @ step) @ self._coupling

    def _factored(self, matrix: np.ndarray) -> Factor | ReducedFactor:
        """A smooth loss may have no curvature where it will have some later, so its loners are found every time."""
        if self._experience.loners is None or not self._split.is_linear:
            self._experience.loners = loners_of(matrix)
        if self._experience.loners.sum() > len(self._coupling):
            return ReducedFactor(matrix, self._coupling, self._experience.loners)
        return Factor(matrix + self._coupling.T @ self._coupling)

    def _coupled(self, ratios: np.ndarray) -> np.ndarray:
        """The positions for one dense block, from the data's curvature over the penalty's."""
        widest = int((_ALL_BLOCKS / len(self._split.blocks)) ** 0.5)
        limit = widest if self._experience.iterations >= _MANY_ITERATIONS else int(widest / _FEW**0.5)
        return _largest(ratios, limit if (ratios > _COUPLED).sum() <= limit else widest // _FEW, _COUPLED)

    def _block(self, index: np.ndarray) -> np.ndarray:
        matrix = self._split.block(index)
        np.fill_diagonal(matrix, matrix.diagonal() + self._own[index])
        return matrix

    def _by_blocks(self, right: np.ndarray) -> np.ndarray:
        solved = (right.T / self._diagonal).T
        for index, factor in self._factors:
            solved[index] = factor.solve(right[index])
        return solved

    def _precondition(self, right: np.ndarray) -> np.ndarray:
        """Woodbury's formula adds the coupling to the blocks."""
        solved = self._by_blocks(right)
        return solved if self._schur is None else solved - self._solved_rows @ self._schur.solve(self._rows @ solved)


def _largest(values: np.ndarray, count: int, above: float) -> np.ndarray:
    """The ascending positions of at most `count` values that exceed `above`."""
    order = np.argsort(-values, kind="stable")[:count]
    return np.sort(order[values[order] > above])
