"""The one rule of rounding: how the losses as the user runs them may differ from the program's, and at what charge."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cache

import numpy as np

from torch_ct.problem.problem import ROUNDOFF
from torch_ct.problem.repeats import FLOAT32_EPSILON, order_error
from torch_ct.proof.bracket import ContradictionError

UNCHARGED = 64 * FLOAT32_EPSILON  # of a loss: what a float32 network and its sums usually round it by
_NATIVE_ROUNDINGS = 16  # epsilons, of each loss, for code that can only run in its own dtype
_MARGIN = 2  # times a measured difference, since batches of another size round differently
_EXPLAINED = 4  # times the rounding that is seen or usual; a larger difference is that of another function


class AnotherFunctionError(ContradictionError):
    """The error for code whose own losses differ from the recorded ones by more than rounding.

    The user's code, run plainly, does not compute what the program does.
    """


def native_roundoff(epsilon: float) -> float:
    """The relative error to allow in passes that are made in a dtype with this epsilon."""
    return max(_NATIVE_ROUNDINGS * epsilon, ROUNDOFF)


def reordering_error(epsilon: float) -> float:
    """The relative difference between two ways to compute a well-conditioned loss, in a dtype with this epsilon."""
    return order_error(epsilon, regrouped=True)


@dataclass(frozen=True)
class Comparison:
    """The program's `exact` losses at a point, beside those `seen` when the user's own code runs there.

    Attributes:
        seen: A row for each way in which the user may run it.
        epsilon: That of the coarsest dtype in that code.
        size: What rounding is relative to, if not each loss itself.
        seen_error: How far above `seen` the losses of the model's own outputs may be.
        rise: An error in `exact` that the upper bound must cover as well.
        drop: The same for the lower bound.
    """

    exact: np.ndarray
    seen: np.ndarray
    epsilon: float
    size: np.ndarray | None = None
    seen_error: np.ndarray | float = 0.0
    rise: np.ndarray | float = 0.0
    drop: np.ndarray | float = 0.0

    @property
    def free(self) -> np.ndarray:
        """The differences that go uncharged: float32's usual rounding, or float64's if the code is all in that."""
        size = np.abs(self.exact) if self.size is None else self.size
        return (UNCHARGED if self.epsilon >= FLOAT32_EPSILON else ROUNDOFF) * size

    @np.errstate(invalid="ignore")
    def charges(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each loss may be above `exact`, and how far below it."""
        free = self.free
        seen = np.where(np.isfinite(self.seen), self.seen, math.inf)
        over, under = seen.max(0) - self.exact, self.exact - seen.min(0)
        above = np.maximum(_MARGIN * over, over + self.seen_error)
        return np.where(over + self.seen_error > free, above, 0.0), np.where(under > free, _MARGIN * under, 0.0)


@dataclass(frozen=True)
class Precision:
    """The epsilons of the dtypes in the user's code.

    Attributes:
        epsilon: That of the coarsest dtype that depends on the parameters.
        loss_epsilon: That of the dtype in which the loss is computed from the model's outputs.
        coarsest: That of any dtype in the code, frozen layers included.
    """

    epsilon: float
    loss_epsilon: float
    coarsest: float

    @classmethod
    def coarsest_of(cls, several: Iterable["Precision"]) -> "Precision":
        return cls(*map(max, zip(*map(astuple, several), strict=True)))

    @property
    def is_half(self) -> bool:
        """Whether anything that depends on the parameters is in half precision."""
        return self.epsilon > FLOAT32_EPSILON

    def comparison(
        self, exact: np.ndarray, seen: np.ndarray, size: np.ndarray, unseen: Callable[[], np.ndarray | float]
    ) -> Comparison:
        """What to charge for the losses `seen` in the user's own runs. Their rounding is relative to `size`.

        In half precision no difference goes uncharged, and what was seen may itself be too low: by the rounding of the
        loss, and by `unseen`, a rise that the model's own rounding may cause where those runs did not show it.
        """
        if not self.is_half:
            return Comparison(exact, seen, self.coarsest, size)
        error = self.loss_epsilon * size + np.maximum(unseen(), 0.0)
        return Comparison(exact, seen, self.coarsest, np.zeros_like(size), error)

    @np.errstate(invalid="ignore")
    def require_agreement(
        self,
        names: Sequence[Hashable],
        seen: np.ndarray,
        exact: np.ndarray,
        size: np.ndarray,
        declared: float,
        rounded: Callable[[], np.ndarray] | None,
        repeats: Callable[[], bool],
        cause: str,
    ) -> None:
        """Raise unless the user's own run, which gave `seen`, is the program that gave `exact`.

        `rounded` gives the program's losses in the user's dtypes, and is None if the user's code is the program.
        Half precision's rounding is large enough to hide noise. So a difference that only it could explain is not
        accepted until the user's code `repeats` its own numbers. `declared` is the error that the user has declared.
        """
        strict = order_error(self.coarsest) * size + declared
        if (np.abs(seen - exact) <= _EXPLAINED * strict).all():
            return
        error = math.sqrt(self.coarsest) if rounded is None else reordering_error(self.coarsest)
        own = cache(rounded or (lambda: exact))
        require_same_function(names, seen, exact, error * size + declared, own, cause)
        if self.coarsest > FLOAT32_EPSILON and (np.abs(seen - own()) > strict).any() and not repeats():
            raise AnotherFunctionError(f"no certificate: the losses do not repeat from one run to the next. {cause}")


@np.errstate(invalid="ignore")
def require_same_function(
    names: Sequence[Hashable],
    seen: np.ndarray,
    exact: np.ndarray,
    allowance: np.ndarray,
    rounded: Callable[[], np.ndarray],
    cause: str,
) -> None:
    """Raise unless rounding explains the difference. `rounded` gives the program's losses in the user's own dtypes."""
    if (np.abs(seen - exact) <= _EXPLAINED * allowance).all():
        return
    own = rounded()
    both_overflow = ~np.isfinite(seen) & ~np.isfinite(own)
    agrees = both_overflow | (np.abs(seen - own) <= _EXPLAINED * (allowance + np.abs(own - exact)))
    if not agrees.all():
        index = int(agrees.argmin())
        raise AnotherFunctionError(
            f"no certificate: run as you would run it, the loss of {names[index]!r} is {seen[index]:.9g}, but the "
            f"bounds rest on {exact[index]:.9g}. {cause}"
        )
