"""Round a constrained optimum to the parameters' dtype without moving its constraints.

At such an optimum the objective has a slope, so the nearest stored point costs to first order: it either breaks a
constraint or wastes slack. There are far better stored points a few hundred roundings away. To find one, round the
coarsest parameters first, and let the finer ones make up for what that did to the constraints.
"""

import numpy as np
import torch
from torch import Tensor

from torch_ct.methods.probes import noise
from torch_ct.problem.problem import Problem
from torch_ct.proof.weighted import Linearization

# How many roundings a parameter may move, in successive tries. Few parameters need a long reach to find a good point.
# With many, the curvature that the linearization leaves out would cost more than a long reach gains.
REACHES = (8, 64, 2, 512, 24, 180)
_NEAR = 8  # reaches; a constraint with more slack than that cannot be broken by these moves
_DAMPING = 1e-2  # keeps a parameter that barely affects the constraints from moving far to mend them
_MARGINS = (-4, 0.5)  # log10 of the least and the most slack to aim for, in units of what plain rounding does
_CANDIDATES = (8, 16384)  # the fewest and the most; few parameters need many tries, and can afford them
_ENTRIES = 2**20  # in the matrix of all candidates


def round_within_constraints(problem: Problem, point: Linearization, reach: int) -> Tensor:
    """The stored point near `point.x` that its linearization predicts to be best. Only an evaluation can tell."""
    assert problem.weighting.constraints is not None
    x, constraints = point.x, problem.weighting.constraints
    rows, excess = point.jacobian[1:], x.new_tensor(point.losses[1:] - constraints.bounds)
    steps = _candidates(problem, x, rows, excess, reach) - x[:, None]
    violations = (excess[:, None] + rows @ steps).clamp(min=0)
    slope = point.jacobian[0] + point.pull + (0.0 if problem.l1 is None else problem.l1 * x.sign())
    costs = slope @ steps + x.new_tensor(problem.weighting.caps) @ violations
    failing = (violations > constraints.feasibility_tol).any(0)
    costs = torch.where(failing & ~failing.all(), torch.inf, costs.nan_to_num(torch.inf))
    return problem.round(x + steps[:, costs.argmin()])


def _candidates(problem: Problem, x: Tensor, rows: Tensor, excess: Tensor, reach: int) -> Tensor:
    """Stored points, as columns, that start from different nudges of x and aim at different slacks."""
    count = int(np.clip(_ENTRIES // len(x), *_CANDIDATES))
    inexact = x * (4 / 3) + x / 7
    unit = float(((problem.round(inexact) - inexact) / inexact).nan_to_num(0.0).abs().max())
    moves = reach * unit * x.abs().clamp(min=x.abs().median())
    if problem.l1 is not None:
        moves[(problem.l1 > 0) & (x == 0)] = 0.0  # an exact zero stays one
    effects = unit * (rows * x).norm(dim=1)  # of plain rounding, on each constraint
    near = (effects > 0) & (excess > -_NEAR * reach * effects)
    rows, excess = rows[near] / effects[near, None], excess[near] / effects[near]
    goals = -excess.clamp(min=0)[:, None] - x.new_tensor(np.logspace(*_MARGINS, count))
    nudges = noise(len(x) * count, reach).to(x.device).view(len(x), count)
    points = x[:, None] * (1 + reach * unit * nudges)
    free = (rows * x).norm(dim=0).argsort(descending=True)
    while len(free) and len(rows):
        scaled = rows[:, free] * moves[free]
        gram = scaled @ scaled.T + _DAMPING * torch.eye(len(rows), dtype=x.dtype, device=x.device)
        points[free] += moves[free, None] * (scaled.T @ torch.linalg.solve(gram, goals - rows @ (points - x[:, None])))
        coarse, free = free.tensor_split([max(1, len(free) // 4)])
        points[coarse] = problem.round(points)[coarse]
    return problem.round(points)
