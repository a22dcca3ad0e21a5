"""Habits of users' code that have misled certifiers, in plain PyTorch. A case has up to three of them at once.

Most leave the function as it is, so the judge needs to know nothing of them. Those in `REFUSED` make it another
function at each call, or hide a parameter, and must be refused in words that match.
"""

import random
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

Function = Callable[[Tensor], Tensor]

REFUSED = {
    "dropout_left_on": "random",
    "rare_flip": "random",
    "augmenting_loader": "random",
    "state_in_a_buffer": "state",
    "state_in_an_attribute": "state",
    "trained_merge": "merge",
}
MAY_BE_REFUSED = {"reentrant_checkpoint": "checkpoint"}
ACCIDENTS = ("nan_once", "error_once", "interrupt_once")
_DRAWS = (lambda: float(torch.rand(())), np.random.rand, random.random)


class _Lambda(nn.Module):
    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class _HalfLayer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("gains", 0.5 + torch.rand(width))

    def forward(self, x: Tensor) -> Tensor:
        return (x.bfloat16() * self.gains.bfloat16()).to(x.dtype)


class _Merging(nn.Module):
    """An adapter that `eval()` adds to a frozen weight, and `train()` subtracts again with a rounding error."""

    def __init__(self, width: int, is_trained: bool = False) -> None:
        super().__init__()
        self.gains = nn.Parameter(0.5 + torch.rand(width), requires_grad=False)
        self.adapter, self.merged = nn.Parameter(torch.rand(width), requires_grad=is_trained), False

    def train(self, mode: bool = True) -> "_Merging":
        if mode == self.merged:
            self.gains.data += -self.adapter.data if mode else self.adapter.data
        self.merged = not mode
        return super().train(mode)

    def forward(self, x: Tensor) -> Tensor:
        return x * (self.gains if self.merged else self.gains + self.adapter)


class _Swapping(nn.Module):
    """It has one function for each mode, and its own `train` chooses, as an fx feature extractor's does."""

    rate = 0.5

    def train(self, mode: bool = True) -> "_Swapping":
        self.rate = 0.5 if mode else 0.0
        return super().train(mode)

    def forward(self, x: Tensor) -> Tensor:
        return F.dropout(x, self.rate) if self.rate else x


class _Counting(nn.Module):
    """It counts its calls in every mode. With a `gain` of zero that changes nothing, as in an observer of ranges."""

    def __init__(self, gain: float, in_buffer: bool) -> None:
        super().__init__()
        self.gain, self.in_buffer = gain, in_buffer
        (self.register_buffer if in_buffer else partial(setattr, self))("calls", torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        self.calls = self.calls.add_(1) if self.in_buffer else self.calls.to(x) + 1
        return x + self.gain * self.calls if self.gain else x


def _with_cudnn_flags(x: Tensor) -> Tensor:
    with torch.backends.cudnn.flags(enabled=False):
        return x.clone()


def _doubled(x: Tensor) -> Tensor:
    return 2 * x


def _through_cond(x: Tensor) -> Tensor:
    return torch.cond(x.sum().isfinite(), torch.clone, _doubled, (x,))


# From the width and a draw of one of the three global generators, to a layer between the backbone and the head.
LAYERS: dict[str, Callable[[int, Callable[[], float]], nn.Module]] = {
    "half_layer": lambda width, draw: _HalfLayer(width),
    "frozen_merge": lambda width, draw: _Merging(width),
    "trained_merge": lambda width, draw: _Merging(width, is_trained=True),
    "own_train": lambda width, draw: _Swapping(),
    "observer": lambda width, draw: _Counting(0.0, in_buffer=True),
    "state_in_a_buffer": lambda width, draw: _Counting(0.125, in_buffer=True),
    "state_in_an_attribute": lambda width, draw: _Counting(0.125, in_buffer=False),
    "idle_draw": lambda width, draw: _Lambda(lambda x: x if draw() < 2 else -x),
    "rare_flip": lambda width, draw: _Lambda(lambda x: 1 - x if draw() < 0.1 else x),
    "dropout_left_on": lambda width, draw: _Lambda(lambda x: F.dropout(x + 1, 0.1)),
    "cudnn_flags": lambda width, draw: _Lambda(_with_cudnn_flags),
    "cond": lambda width, draw: _Lambda(_through_cond),
}


def layers_of(habits: tuple[str, ...], width: int, seed: int) -> nn.Sequential:
    return nn.Sequential(*(LAYERS[habit](width, _DRAWS[seed % len(_DRAWS)]) for habit in habits if habit in LAYERS))


def in_a_thread(function: Function, x: Tensor) -> Tensor:
    """As `nn.DataParallel` runs each replica."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.set_grad_enabled(torch.is_grad_enabled())(function), x).result()


def _under_jvp(function: Function, x: Tensor) -> Tensor:
    return torch.func.jvp(function, (x.clone(),), (torch.ones_like(x),))[0]


def _checkpointed(function: Function, x: Tensor) -> Tensor:
    return checkpoint(function, x.clone().requires_grad_(), use_reentrant=True)


# Other ways to call the head.
HEAD_CALLS: dict[str, Callable[[Function, Tensor], Tensor]] = {"jvp": _under_jvp, "reentrant_checkpoint": _checkpointed}

_FEW_ROWS = 3
# From two candidates for each of a few rows, and whether each row takes the second, to the chosen ones.
_PICKS: tuple[Callable[[Tensor, Tensor], Tensor], ...] = (
    lambda pairs, second: pairs[list(range(len(pairs))), [row.long() for row in second]],
    lambda pairs, second: torch.stack([pair[flag.long()] for pair, flag in zip(pairs, second, strict=True)]),
    lambda pairs, second: torch.stack([list(pair)[flag] for pair, flag in zip(pairs, second, strict=True)]),
    lambda pairs, second: pairs.gather(1, torch.tensor(list(second), device=pairs.device).long()[:, None])[:, 0],
    lambda pairs, second: pairs[torch.stack([~second, second], 1)],
    lambda pairs, second: torch.stack([max(*pair) for pair in pairs]),
)


def hidden_zero(outputs: Tensor, seed: int) -> Tensor:
    """Zero for each row, as a hinge less the same hinge with its side chosen in Python.

    A recording that took the choice for a constant would see a convex penalty here, and prove a bound that is too high.
    """
    margins = outputs[:_FEW_ROWS, 0] - 0.37
    if not len(margins):
        return margins
    picked = _PICKS[seed % len(_PICKS)](torch.stack([margins, 0 * margins], 1), margins < 0)
    return F.pad(margins.clamp(min=0) - picked, (0, len(outputs) - len(margins)))


class Accident:
    """Something that goes wrong at one call of the loss, while the library runs it."""

    def __init__(self, habits: tuple[str, ...], seed: int) -> None:
        self._kind = next((habit for habit in habits if habit in ACCIDENTS), None)
        self._calls_left = 1 + int(np.random.default_rng([seed, 3]).geometric(0.1))
        self.is_armed = False

    @property
    def has_struck(self) -> bool:
        return self._calls_left == 0

    def __call__(self, losses: Tensor) -> Tensor:
        if self._kind is None or not self.is_armed or self.has_struck:
            return losses
        self._calls_left -= 1
        if self.has_struck and self._kind != "nan_once":
            raise KeyboardInterrupt if self._kind == "interrupt_once" else OSError("a file could not be read")
        return losses * torch.nan if self.has_struck else losses
