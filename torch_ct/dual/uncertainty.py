"""The `uncertainty=` options: milder adversaries than the one who puts all weight on the worst group."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from torch_ct.dual.adversary import Adversary, ChiSquareAdversary, KLAdversary, L1Adversary
from torch_ct.dual.domains import CappedSimplex, finite_array


@dataclass(frozen=True)
class Uncertainty(ABC):
    """`reference` is the distribution p: a mapping by group label, or a sequence in the order of the groups."""

    reference: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        name = fields(self)[1].name
        value = finite_array(getattr(self, name), name)
        if value.ndim or value <= 0:
            raise ValueError(f"{type(self).__name__} needs a positive number for {name}, not {value}")
        object.__setattr__(self, name, float(value))

    def _describe(self) -> str:
        name = fields(self)[1].name
        return f"{type(self).__name__}({name}={getattr(self, name)!r})"

    @abstractmethod
    def _adversary(self, reference: np.ndarray) -> Adversary: ...


@dataclass(frozen=True)
class CVaR(Uncertainty):
    """Weights up to `p / alpha`: the mean loss of the worst `alpha` share of the groups."""

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha > 1:
            raise ValueError(f"CVaR needs 0 < alpha <= 1, not {self.alpha}")

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return Adversary(CappedSimplex(reference / self.alpha))


@dataclass(frozen=True)
class ChiSquarePenalty(Uncertainty):
    """The adversary pays `nu / 2 * |w - p|^2`."""

    nu: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return ChiSquareAdversary(self.nu, reference)


@dataclass(frozen=True)
class L1Penalty(Uncertainty):
    """The adversary pays `rho * |w - p|_1`."""

    rho: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return L1Adversary(self.rho, reference)


@dataclass(frozen=True)
class KLPenalty(Uncertainty):
    """The adversary pays `tau * KL(w || p)`."""

    tau: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        if not reference.all():
            raise ValueError(f"KLPenalty needs a positive reference, but entry {int(reference.argmin())} is zero")
        return KLAdversary(self.tau, reference)
