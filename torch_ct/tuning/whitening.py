"""The features' main directions, with which the stack's steps are whitened.

Only products with the rows are needed, so dense, sparse, mapped and sharded features are all treated alike.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_ct.driver.ledger import Ledger
from torch_ct.rows.data import HeadData

_DIRECTIONS = 128  # more saved few passes, since the weight decay outweighs the variance of the others
_VALUES = 2**20  # the most in the matrix of directions, which must stay small beside very wide features
_ROOM_PER_VALUE = 256  # bytes of a table's room for each value of a product, since a pass holds several such arrays


def heads_per_product(data: HeadData, rows: int, outputs: int) -> int:
    """How many heads can share a product with a chunk of `rows`. A chunk's length is chosen for only one."""
    table = data.losses.table.compact()
    values = max(table.room(product_dtype(data)) / _ROOM_PER_VALUE, rows * table.row_values / 2)
    return max(1, int(values / (rows * outputs)))


def product_dtype(data: HeadData) -> torch.dtype:
    """That of the certified fit's own fast passes, so that both use one copy of the features."""
    return torch.float32 if data.losses.offers_float32 else torch.float64


@dataclass(frozen=True)
class Whitening:
    """A low-rank estimate of the features' covariance.

    The covariance is about `variances` along the rows of `directions`, and the least of them in all others.
    """

    mean: Tensor
    directions: Tensor
    variances: Tensor
    bias: bool

    @classmethod
    def estimate(cls, data: HeadData, ledger: Ledger) -> "Whitening":
        """Randomized subspace iteration on the group-balanced covariance. A collective of two passes."""
        table, generator = data.losses.table, torch.Generator().manual_seed(0)
        count = max(1, min(_DIRECTIONS, table.width, _VALUES // table.width))
        image = torch.randn(count, table.width, dtype=torch.float64, device="cpu", generator=generator).to(table.device)
        for _ in range(2):
            ledger.start_pass(gradient=True)
            basis = torch.linalg.qr(image.T)[0].T
            mean, image = _times_covariance(data, basis)
        variances, rotation = torch.linalg.eigh(image @ basis.T)
        return cls(mean.float(), (rotation.T @ basis).float(), variances.clamp(min=0).float(), data.losses.bias)

    def variance(self, heads: Tensor) -> float:
        """How much the logits vary from row to row, summed over the heads and outputs."""
        weight, rest = heads[:, : len(self.mean)].float(), self.variances[0]
        along = (weight.mT @ self.directions.T).square() @ (self.variances - rest)
        return float(along.sum() + rest * torch.linalg.vector_norm(weight).square())

    def mean_square(self, heads: Tensor) -> float:
        """The same for the logits' mean squares."""
        means = heads[:, -1] + self.mean @ heads[:, :-1] if self.bias else heads.new_zeros(1)
        return self.variance(heads) + float(means.square().sum())

    def solve(self, gradients: Tensor, curvature: float, decay: float) -> Tensor:
        """Newton's step for each head, in place, if each row's loss had this `curvature` in every logit."""
        weight, bias = gradients[:, : len(self.mean)], gradients[:, len(self.mean) :]
        if self.bias:
            weight.addcmul_(bias, self.mean[:, None], value=-1)
        inverses = 1 / (curvature * self.variances + decay)
        along = (weight.mT @ self.directions.T) * (inverses - inverses[0])
        weight.mul_(inverses[0]).add_((along @ self.directions).mT)
        bias.div_(curvature).sub_((self.mean @ weight)[:, None])
        return gradients


def _times_covariance(data: HeadData, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' mean, and `basis` times their covariance. Without a bias to make up for it, the mean counts as zero."""
    table, dtype = data.losses.table.compact(), product_dtype(data)
    shares = (data.losses.coefficients / len(data.names)).to(dtype).to(table.device_for(dtype))
    mean, image, vectors = basis.new_zeros(table.width), torch.zeros_like(basis), basis.to(dtype).to(shares.device)
    for chunk, rows in table.read(dtype):
        own = shares[chunk.span]
        count = heads_per_product(data, len(own), 1)
        for total, part in zip(image.split(count), vectors.split(count), strict=True):
            total += rows.backward(rows.forward(part.contiguous()).mul_(own)).to(total.device)
        if data.losses.bias:
            mean += rows.backward(own[None])[0].to(mean.device)
    mean = data.ranks.sum(mean)
    return mean, data.ranks.sum(image) - torch.outer(basis @ mean, mean)
