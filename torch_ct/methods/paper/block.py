"""The paper's accelerated block with a quadratic prior, one step at a time and with no transfer to the host.

t, u and z are the paper's three sequences, a and A its weights and their sum, and Gamma the curvature of its estimate
function. The weights are kept divided by Gamma, since geometric steps would overflow them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_ct.problem.problem import Problem
from torch_ct.problem.state import checkpointed

TOO_STEEP = 1.3  # times L; a block that sees more curvature than this is abandoned
HEADROOM = 1.25  # over the curvature seen, which is only a lower bound on L
_TOO_CLOSE = 1e-24  # a squared relative distance, at which a change of gradient is mostly rounding


@checkpointed("accelerated_block")
@dataclass
class Block:
    """Minimizes a `mu`-strongly convex, `L`-smooth function from the prior `Gamma/2 |x - bottom|^2`.

    Lengths are in the norm in which the regularizer has one strength, and `update` takes the gradient in that norm.

    `steepest` is the largest curvature seen between successive gradients: the evidence on `L`.
    """

    problem: Problem
    mu: float
    L: float
    geometric: bool
    bottom: Tensor
    u: Tensor
    z: Tensor
    steepest: Tensor
    A: float = 0.0
    prior_share: float = 1.0
    steps: int = 0
    last: tuple[Tensor, Tensor] | None = None

    @classmethod
    def start(cls, problem: Problem, mu: float, L: float, geometric: bool, bottom: Tensor, z: Tensor) -> "Block":
        return cls(problem, mu, L, geometric, bottom, z, z, z.new_zeros(()))

    def weight(self) -> float:
        """The next a."""
        if self.geometric:  # the root of L a^2 = Gamma (A + a)
            return (1 + math.sqrt(1 + 4 * self.L * self.A)) / (2 * self.L)
        return (self.steps + 2) * self.prior_share / (2 * self.L)

    def share(self) -> float:
        """The next a / (A + a)."""
        a = self.weight()
        return a / (self.A + a)

    def point(self) -> Tensor:
        """The next t."""
        return torch.lerp(self.u, self.z, self.share())

    def update(self, t: Tensor, gradient: Tensor) -> None:
        a, share = self.weight(), self.share()
        growth = 1 + self.mu * a
        self.bottom = torch.lerp(self.bottom, t, self.mu * a / growth).add_(gradient, alpha=-a / growth)
        self.z = self.problem.feasible(self.bottom)
        self.u = torch.lerp(self.u, self.z, share)
        self.A, self.prior_share, self.steps = (self.A + a) / growth, self.prior_share / growth, self.steps + 1
        if self.last is not None and (self.steps <= 8 or self.steps % 4 == 0):  # it costs a third of a step
            self.steepest = torch.maximum(self.steepest, secant(self.problem, *self.last, t, gradient))
        self.last = t, gradient


def raised_smoothness(L: float, seen: float) -> float:
    """The next estimate after an abandoned block. At least doubling bounds the waste; an overflow calls for more."""
    return max(2 * L, HEADROOM * seen) if math.isfinite(seen) else 8 * L


def secant(problem: Problem, x: Tensor, gradient: Tensor, other_x: Tensor, other_gradient: Tensor) -> Tensor:
    """A lower bound on the smoothness constant; zero if the points are too close to tell."""
    step, change = other_x - x, other_gradient - gradient
    length, rise = problem.regularizer.rise(step), problem.regularizer.rise
    return torch.where(length <= _TOO_CLOSE * rise(x), 0.0, (rise(change) / length).sqrt())
