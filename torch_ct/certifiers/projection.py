"""A test of the user's `project`. The lower bound of `solve_saddle` rests on its giving the nearest point."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from torch_ct.methods.probes import noise

_RADII = (0.1, 1.0, 10.0)  # relative to the start, since the size of the set is not known
_DIRECTIONS = 2  # at each radius, both ways
_INACCURACY = 1e-4  # relative; a projection that is found by bisection or by a solver is well within it


def check_projection(project: Callable[[Tensor], Tensor], start: Tensor) -> None:
    """Raise if a few points around `start` show that `project` is no projection onto a convex set.

    If p is the point of a convex set that is nearest to x, no other point q of the set has (x - p) . (q - p) > 0.
    """
    size = float(start.abs().max()) or 1.0
    points = []
    for seed, (radius, _) in enumerate(product(_RADII, range(_DIRECTIONS))):
        step = radius * size * noise(len(start), seed).to(start.device)
        points += [start + step, start - step]
    pairs = [(x, p) for x in points if (p := project(x)).isfinite().all()]
    for (x, p), (z, q) in product(pairs, repeat=2):
        outward, along = x - p, q - p
        error = _INACCURACY * max(1.0, float(x.norm()), float(z.norm()))
        if torch.dot(outward, along) > error * (outward.norm() + along.norm()):
            raise ValueError(
                "project is not the Euclidean projection onto a convex set, so no lower bound can hold. Dividing by "
                "the sum does not give the nearest point of a simplex, a sphere is not convex, and one projection "
                "after another is seldom the projection onto both sets."
            )
