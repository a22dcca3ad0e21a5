"""What the work on a head costs, in passes. Only the choice of method rests on this, so rough figures will do."""

from dataclasses import dataclass

import torch

# Nanoseconds on one CPU core.
_STEP = 1e6  # the Python in a pass, and in the step that follows it
_LOGIT = 10.0  # a loss and its slope
_DENSE_VALUE = 0.4  # reading a value twice
_SPARSE_VALUE = 1.5
_MULTIPLY_ADD = 0.025  # in a large float32 product
_SPARSE_MULTIPLY_ADD = 0.25  # in a product with a dense matrix
_SPARSE_PAIR = 6.0  # in a product of two sparse matrices
_JACOBIAN_VALUE = 15.0  # a step reads it some twenty times, and multiplies it by the curvature pairs
_CHOLESKY = 0.02  # times the size cubed
_EIGENVECTORS = 0.3

# How many times as long a product takes in float64 as in float32.
CPU_SLOWDOWN = 3.0
_CONSUMER_SLOWDOWN = 64.0
_DATA_CENTRE_GPUS = {(6, 0), (7, 0), (8, 0), (9, 0), (10, 0)}  # compute capabilities with float64 at half speed


def float64_slowdown(device: torch.device) -> float:
    """It is looked up, not timed, so that runs repeat. An accelerator that is not known to be fast counts as slow."""
    is_nvidia = device.type == "cuda" and torch.version.hip is None
    is_fast = device.type == "cpu" or (is_nvidia and torch.cuda.get_device_capability(device) in _DATA_CENTRE_GPUS)
    return CPU_SLOWDOWN if is_fast else _CONSUMER_SLOWDOWN


@dataclass(frozen=True)
class Costs:
    """Rough prices of the kinds of work on one head.

    `width` counts the bias, and `row_values` is the number of values that a row stores.
    """

    rows: int
    width: int
    outputs: int
    row_values: float
    is_sparse: bool
    float64_slowdown: float

    def gram(self) -> float:
        """The sum of the rows' outer products."""
        return self._passes(self.rows * self.row_values**2 * _SPARSE_PAIR) if self.is_sparse else self.dense_gram()

    def dense_gram(self) -> float:
        return self._passes(self.rows * self.width * (self.width * _MULTIPLY_ADD + 2 * _DENSE_VALUE))

    def cholesky(self, size: int) -> float:
        return self._passes(size**3 * _CHOLESKY)

    def eigenvectors(self, size: int) -> float:
        return self._passes(size**3 * _EIGENVECTORS)

    def float32_products(self, multiply_adds: float) -> float:
        return self._passes(_MULTIPLY_ADD * multiply_adds)

    def float64_products(self, multiply_adds: float) -> float:
        return self.float32_products(self.float64_slowdown * multiply_adds)

    def jacobian(self, groups: int, has_factors: bool) -> float:
        """What a step of SQP spends on the Jacobian: reading it, and products with itself and the metric's factors."""
        values = groups * self.outputs * self.width
        side = groups + (self.width + self.outputs) * has_factors
        return self._passes(values * _JACOBIAN_VALUE) + self.float64_products(values * side)

    def _passes(self, nanoseconds: float) -> float:
        read, multiply = (_SPARSE_VALUE, _SPARSE_MULTIPLY_ADD) if self.is_sparse else (_DENSE_VALUE, _MULTIPLY_ADD)
        row = self.outputs * _LOGIT + self.row_values * (read + 2 * self.outputs * multiply)
        return nanoseconds / (_STEP + self.rows * row)
