"""Step a learning-rate scheduler at the moments that it was made for."""

from collections.abc import Iterator
from typing import Any

from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

_LENGTHS = ("total_steps", "T_max", "total_iters", "T_0")
_NEAR = 0.25  # a schedule's length within this share of the run's steps is taken to count steps; a warm-up takes less


class Schedule:
    """`interval` is "step", "epoch", or None to tell from the scheduler and the run's `epochs` and `steps`."""

    def __init__(self, scheduler: Any, interval: str | None, epochs: int, steps: int | None) -> None:
        if interval not in (None, "step", "epoch"):
            raise ValueError(f"scheduler_interval must be 'step', 'epoch' or None; got {interval!r}")
        if scheduler is not None and not callable(getattr(scheduler, "step", None)):
            raise TypeError(f"scheduler must be a learning-rate scheduler; got {type(scheduler).__name__}")
        if isinstance(scheduler, ReduceLROnPlateau) and interval == "step":
            raise ValueError("ReduceLROnPlateau follows the validation score, so it can only step once an epoch")
        self._scheduler = scheduler
        self._by_step = _counts_steps(scheduler, epochs, steps) if interval is None else interval == "step"

    def after_step(self) -> None:
        if self._scheduler is not None and self._by_step:
            self._scheduler.step()

    def after_epoch(self, score: float) -> None:
        if isinstance(self._scheduler, ReduceLROnPlateau):
            self._scheduler.step(score if self._scheduler.mode == "min" else 1 / max(score, 1e-12))
        elif self._scheduler is not None and not self._by_step:
            self._scheduler.step()


def _counts_steps(scheduler: Any, epochs: int, steps: int | None) -> bool:
    """By its length if that is the run's, and else by its kind. Most of torch's are documented to count epochs."""
    parts = list(_parts(scheduler))
    lengths = [length for part in parts for name in _LENGTHS if isinstance(length := getattr(part, name, None), int)]
    if lengths and max(lengths) == epochs:
        return False
    if lengths and steps is not None and abs(max(*lengths, sum(lengths)) - steps) <= _NEAR * steps:
        return True
    rules = [getattr(rule, "func", rule) for part in parts for rule in getattr(part, "lr_lambdas", ())]
    from_hugging_face = any(str(rule.__module__).startswith(("transformers.", "diffusers.")) for rule in rules)
    return from_hugging_face or any(isinstance(part, OneCycleLR | CyclicLR) for part in parts)


def _parts(scheduler: Any) -> Iterator[Any]:
    """The scheduler, and those inside it if it is sequential, chained, or wrapped by Accelerate."""
    yield scheduler
    for inner in filter(None, [*getattr(scheduler, "_schedulers", ()), getattr(scheduler, "scheduler", None)]):
        yield from _parts(inner)
