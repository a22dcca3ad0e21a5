"""Step a learning-rate scheduler at the moments that it was made for."""

from collections.abc import Iterator
from typing import Any

from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

from torch_ct.problem.warn import warn

_LENGTHS = ("total_steps", "T_max", "total_iters", "T_0")
_NEAR = 0.25  # a schedule's length within this share of the run's steps is taken to count steps; a warm-up takes less


class Schedule:
    """A learning-rate scheduler, with the rule for when it moves.

    `interval` is "step", "epoch", or None to tell from the scheduler and the run.

    The run has `done` of its `epochs`, each of so many `steps`, if that is known.
    """

    def __init__(self, scheduler: Any, interval: str | None, done: int, epochs: int, steps: int | None) -> None:
        if interval not in (None, "step", "epoch"):
            raise ValueError(f"scheduler_interval must be 'step', 'epoch' or None; got {interval!r}")
        if scheduler is not None and not callable(getattr(scheduler, "step", None)):
            raise TypeError(f"scheduler must be a learning-rate scheduler; got {type(scheduler).__name__}")
        if isinstance(scheduler, ReduceLROnPlateau) and interval == "step":
            raise ValueError("ReduceLROnPlateau follows the validation score, so it can only step once an epoch")
        self._scheduler = scheduler
        self.interval = interval or ("step" if _counts_steps(scheduler, done, epochs, steps) else "epoch")

    def after_step(self) -> None:
        if self._scheduler is not None and self.interval == "step":
            self._step()

    def after_epoch(self, score: float) -> None:
        if isinstance(self._scheduler, ReduceLROnPlateau):
            self._scheduler.step(score if self._scheduler.mode == "min" else 1 / max(score, 1e-12))
        elif self._scheduler is not None and self.interval == "epoch":
            self._step()

    def _step(self) -> None:
        """A one-cycle schedule raises past its end, which a run reaches when it repeats an interrupted epoch."""
        if isinstance(self._scheduler, OneCycleLR) and self._scheduler.last_epoch >= self._scheduler.total_steps:
            warn("the one-cycle schedule has ended before the run, which goes on at its last learning rate.")
        else:
            self._scheduler.step()


def _counts_steps(scheduler: Any, done: int, epochs: int, steps: int | None) -> bool:
    """By how it has moved so far, or by its length if that is the run's, or else by its kind.

    Most of torch's are documented to count epochs.
    """
    if isinstance(scheduler, ReduceLROnPlateau):
        return False
    parts, moves = list(_parts(scheduler)), getattr(scheduler, "last_epoch", 0)
    if done and moves >= done:
        return moves > done
    lengths = [length for part in parts for name in _LENGTHS if isinstance(length := getattr(part, name, None), int)]
    spans = epochs, epochs - done
    if lengths and max(lengths) in spans:
        return False
    longest = max([*lengths, sum(lengths)])
    if lengths and steps is not None and any(abs(longest - span * steps) <= _NEAR * span * steps for span in spans):
        return True
    rules = [getattr(rule, "func", rule) for part in parts for rule in getattr(part, "lr_lambdas", ())]
    from_hugging_face = any(str(rule.__module__).startswith(("transformers.", "diffusers.")) for rule in rules)
    return from_hugging_face or any(isinstance(part, OneCycleLR | CyclicLR) for part in parts)


def _parts(scheduler: Any) -> Iterator[Any]:
    """The scheduler, and those inside it if it is sequential, chained, or wrapped by Accelerate."""
    yield scheduler
    for inner in filter(None, [*getattr(scheduler, "_schedulers", ()), getattr(scheduler, "scheduler", None)]):
        yield from _parts(inner)
