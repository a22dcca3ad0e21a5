"""The adversary's weights as variables that each lie strictly inside an interval."""

from dataclasses import dataclass

import numpy as np

from torch_ct.dual.adversary import Adversary, L1Adversary

_NO_ROOM = 1e-9  # caps that add up to so little more than one leave the weights no choice


@dataclass(frozen=True)
class Segments:
    """The groups' weights, written as sums of variables that each lie in an interval.

    A group's weight is its `base` plus its segments. Segment s belongs to `owners[s]`, and is below `lengths[s]`.

    A group usually has one segment, and a fixed weight has none. Under an `L1Penalty` it has one on each side of the
    reference, so that the penalty is linear on each, with `slopes`. Only the `capped` segments need a barrier at their
    upper end: the sum of the weights keeps the others below theirs.
    """

    adversary: Adversary
    base: np.ndarray
    owners: np.ndarray
    lengths: np.ndarray
    capped: np.ndarray
    slopes: np.ndarray | None

    @classmethod
    def of(cls, adversary: Adversary) -> "Segments":
        domain, slopes = adversary.domain, None
        base, owners, lengths = domain.low, np.arange(len(domain.low)), domain.high - domain.low
        capped = domain.high < 1 if adversary.normalized else np.ones(len(base), dtype=bool)
        if adversary.normalized and domain.high.sum() <= 1 + _NO_ROOM:
            base, lengths = domain.interior, np.zeros_like(lengths)
        elif isinstance(adversary, L1Adversary):
            lengths, capped = np.append(adversary.reference, lengths), np.append(~capped, capped)
            owners, slopes = np.tile(owners, 2), np.repeat([-adversary.strength, adversary.strength], len(base))
        kept = lengths > 0
        slopes = None if slopes is None else slopes[kept]
        return cls(adversary, base, owners[kept], lengths[kept], np.flatnonzero(capped[kept]), slopes)

    @property
    def are_balanced(self) -> bool:
        """Whether the segments must add up to one."""
        return self.adversary.normalized and len(self.owners) > 0

    def centre(self) -> np.ndarray:
        return self.lengths / (self.lengths.sum() if self.are_balanced else 2)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, values, len(self.base)).astype(np.float64, copy=False)

    def weights(self, segments: np.ndarray) -> np.ndarray:
        return self.base + self.by_group(segments)

    def penalty(self, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of the adversary's penalty in each segment."""
        if self.slopes is not None:
            return self.slopes, np.zeros_like(self.slopes)
        w = self.weights(segments)
        model = self.adversary.local_model(w, np.ones(len(w), dtype=bool))
        return model.slope[self.owners], model.curvature[self.owners]
