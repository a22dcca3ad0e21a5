"""The `uncertainty=` options: milder adversaries than the one who puts all weight on the worst group."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch_ct.dual.adversary import Adversary, ChiSquareAdversary, KLAdversary, L1Adversary
from torch_ct.dual.domains import CappedSimplex, finite_array


@dataclass(frozen=True)
class Uncertainty(ABC):
    """The base of the `uncertainty=` options, each of which says what weights the groups may get.

    `reference` is the distribution p: a mapping by group label, or a sequence in the order of the groups.
    """

    reference: Mapping[Any, float] | ArrayLike | None = field(default=None, kw_only=True)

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
    """An `uncertainty` that guards the worst `alpha` share of the data: a group's weight is at most `p / alpha`.

    Args:
        alpha: Above 0 and at most 1. At 1 the objective is the mean loss, and near 0 the worst group's.
        reference: The distribution p, by group label or in the groups' order. The default is their shares of the rows,
            or of the total row weight under `sample_weight` or `class_weight`. It is uniform where those are not known.

    Examples:
        >>> import torch, torch_ct
        >>> X, y, groups = torch.ones(400, 1), [0.0] * 300 + [1.0] * 100, ["a"] * 300 + ["b"] * 100
        >>> fit = torch_ct.fit_head(X, y, groups, "mse", uncertainty=torch_ct.CVaR(0.625))
        >>> round(fit.certificate.weights["b"], 2)  # between its share of 0.25 and the worst case's 0.5
        0.4
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha > 1:
            raise ValueError(f"CVaR needs 0 < alpha <= 1, not {self.alpha}")

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return Adversary(CappedSimplex(reference / self.alpha))


@dataclass(frozen=True)
class ChiSquarePenalty(Uncertainty):
    """An `uncertainty` under which moving the weights w away from p costs `nu / 2 * |w - p|^2`.

    Args:
        nu: Positive. The larger it is, the nearer the objective is to the mean loss.
        reference: The distribution p, as in `CVaR`.

    Examples:
        >>> import torch, torch_ct
        >>> X, y, groups = torch.ones(400, 1), [0.0] * 300 + [1.0] * 100, ["a"] * 300 + ["b"] * 100
        >>> fit = torch_ct.fit_head(X, y, groups, "mse", uncertainty=torch_ct.ChiSquarePenalty(2.0))
        >>> round(fit.certificate.weights["b"], 2)  # between its share of 0.25 and the worst case's 0.5
        0.33
    """

    nu: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return ChiSquareAdversary(self.nu, reference)


@dataclass(frozen=True)
class L1Penalty(Uncertainty):
    """An `uncertainty` under which moving the weights w away from p costs `rho * |w - p|_1`.

    Args:
        rho: Positive. A group gains weight only if its loss exceeds another's by twice this.
        reference: The distribution p, as in `CVaR`.

    Examples:
        >>> import torch, torch_ct
        >>> X, y, groups = torch.ones(400, 1), [0.0] * 300 + [1.0] * 100, ["a"] * 300 + ["b"] * 100
        >>> fit = torch_ct.fit_head(X, y, groups, "mse", uncertainty=torch_ct.L1Penalty(0.1))
        >>> round(fit.certificate.weights["b"], 2)  # between its share of 0.25 and the worst case's 0.5
        0.4
    """

    rho: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        return L1Adversary(self.rho, reference)


@dataclass(frozen=True)
class KLPenalty(Uncertainty):
    """An `uncertainty` under which moving the weights w away from p costs `tau * KL(w || p)`.

    Args:
        tau: Positive. The weights are p times `exp(loss / tau)`, normalized.
        reference: The distribution p, as in `CVaR`.

    Examples:
        >>> import torch, torch_ct
        >>> X, y, groups = torch.ones(400, 1), [0.0] * 300 + [1.0] * 100, ["a"] * 300 + ["b"] * 100
        >>> fit = torch_ct.fit_head(X, y, groups, "mse", uncertainty=torch_ct.KLPenalty(1.0))
        >>> round(fit.certificate.weights["b"], 2)  # between its share of 0.25 and the worst case's 0.5
        0.32
    """

    tau: float

    def _adversary(self, reference: np.ndarray) -> Adversary:
        if not reference.all():
            raise ValueError(f"KLPenalty needs a positive reference, but entry {int(reference.argmin())} is zero")
        return KLAdversary(self.tau, reference)
