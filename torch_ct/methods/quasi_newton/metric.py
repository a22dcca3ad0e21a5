"""A Hessian estimate H = F F^T as a change of variables, in which quasi-Newton steps start from the identity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.state import checkpointed

_FLATTEST = 1e-7  # of the top eigenvalue; a factor summed in float32 is noise below that


@checkpointed("metric")
@dataclass(frozen=True)
class Metric:
    """F is `cholesky`, the Kronecker product of `bases` with columns divided by `shrink`, or else the identity."""

    cholesky: Tensor | None = None
    shrink: Tensor | None = None
    bases: tuple[Tensor, Tensor] | None = None

    @classmethod
    def of(cls, curvature: list[Tensor], regularizer: Ridge) -> "Metric":
        """The metric of `curvature` plus the regularizer's, or the identity if that cannot be factored."""
        if not curvature or not torch.stack([part.isfinite().all() for part in curvature]).all():
            return cls()
        if len(curvature) == 2:
            return cls._kronecker(curvature[0], curvature[1], regularizer)
        (matrix,) = curvature
        for jitter in (1e-13, 1e-7, 1e-4):  # the matrix may have been summed in float32
            cholesky, failed = torch.linalg.cholesky_ex(
                matrix + torch.diag(regularizer.strengths + jitter * matrix.diagonal())
            )
            if not failed:
                return cls(cholesky)
        return cls()

    @classmethod
    def _kronecker(cls, left: Tensor, right: Tensor, regularizer: Ridge) -> "Metric":
        """The left factor is scaled to unit trace. Strengths vary only by column, so the right absorbs them."""
        mu, strengths = regularizer.strongest, regularizer.strengths
        units = (mu / strengths[: len(right)]).sqrt() if isinstance(strengths, Tensor) else right.new_ones(len(right))
        (left, left_basis), (right, right_basis) = map(torch.linalg.eigh, (left, right * torch.outer(units, units)))
        right = right.clamp(min=_FLATTEST * (regularizer.weakest / mu) * right[-1])
        spectrum = torch.outer(left.clamp(min=0) / left.sum().clamp(min=1e-300), right)
        return cls(shrink=(spectrum.flatten() + mu).rsqrt(), bases=(left_basis, units[:, None] * right_basis))

    def whiten(self, rows: Tensor) -> Tensor:
        """Gradients in the new variables: F^-1 applied to each row."""
        if self.cholesky is not None:
            return torch.linalg.solve_triangular(self.cholesky.T, rows, upper=True, left=False)
        if self.bases is None or self.shrink is None:
            return rows
        left, right = self.bases
        return (left.T @ (rows.view(-1, len(right)) @ right).view(len(rows), len(left), -1)).flatten(1) * self.shrink

    def restore(self, step: Tensor) -> Tensor:
        """A step in the old variables: F^-T applied to it."""
        if self.cholesky is not None:
            return torch.linalg.solve_triangular(self.cholesky.T, step[:, None], upper=True)[:, 0]
        if self.bases is None or self.shrink is None:
            return step
        left, right = self.bases
        return (left @ (step * self.shrink).view(len(left), -1) @ right.T).flatten()
