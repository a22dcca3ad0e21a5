"""Tests of whether the user's code gives the same numbers when it runs again.

The same code must give the same numbers. Randomness and state between calls are the two ways in which it may not.

Neither is left to the luck of comparing two runs. A run is watched, and only code that is seen to draw a random number,
or to store a tensor on the model, is run again.
"""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.problem.draws import Generators

FLOAT32_EPSILON = torch.finfo(torch.float32).eps
_FLOAT32_SUMS = 66 * FLOAT32_EPSILON  # relative; what a float32 network and its sums may differ by in another order
_FLOAT64_SUMS = 1e-11  # relative; millions of rows summed in another order stay well within it
_LAST_ROUNDINGS = 2  # epsilons of half precision, which adds in float32 and rounds the outputs and the loss

Same = Callable[[Tensor, Tensor], bool]


class NotRepeatableError(ValueError):
    """The error for code that does not give the same numbers twice.

    Two runs of the user's code, on the same parameters and rows, differ.
    """


def order_error(epsilon: float, regrouped: bool = False) -> float:
    """The relative difference to allow between two runs of code whose coarsest dtype has this epsilon.

    Only the order of sums may differ, and half precision adds in float32, so it is allowed no more than float32 is.
    The exception is code that is `regrouped`: its rows came in other batches, or its device adds in half precision in
    no fixed order. Each result may then be rounded the other way.
    """
    if epsilon < FLOAT32_EPSILON:
        return _FLOAT64_SUMS
    return _FLOAT32_SUMS + (_LAST_ROUNDINGS * epsilon if regrouped and epsilon > FLOAT32_EPSILON else 0.0)


@np.errstate(invalid="ignore")
def same_numbers(first: Any, second: Any, allowance: Any = None) -> bool:
    """Whether two runs gave the same tensor or array, within `allowance` in each entry. NaN equals nothing but NaN.

    By default the allowance is float32's `order_error` of the largest entry, since small entries may be differences.
    """
    first, second = (
        part.detach().cpu().double().numpy() if torch.is_tensor(part) else part for part in (first, second)
    )
    if first.shape != second.shape:
        return False
    if allowance is None:
        allowance = order_error(FLOAT32_EPSILON) * np.abs(first[np.isfinite(first)]).max(initial=0.0)
    close = (np.abs(first - second) <= allowance) & np.isfinite(first - second)
    return bool((close | (first == second) | (np.isnan(first) & np.isnan(second))).all())


def repeatable(
    run: Callable[[], Tensor], model: nn.Module, what: str, small: Callable[[], Tensor] | None = None
) -> Tensor:
    """The result of `run`, or a `NotRepeatableError` that calls it `what`. Call this inside one borrow of `model`.

    `small` is the same code on a few rows. If a draw is seen, it is run some thirty times in the place of `run`.
    """
    generators, state = generators_of(model), StoredTensors(model)
    before = generators.outside_torch(), generators.in_torch()
    result = run()
    if before != (generators.outside_torch(), generators.in_torch()):
        require_draws_do_not_matter(small or run, generators, state, what)
    if name := state.changed():
        require_state_does_not_matter(result.clone(), run, name, what)
    return result


def generators_of(model: nn.Module, others: Iterable[Tensor] = ()) -> Generators:
    return Generators(tensor.device for tensor in chain(model.parameters(), model.buffers(), others))


def require_draws_do_not_matter(
    run: Callable[[], Tensor],
    generators: Generators,
    state: "StoredTensors",
    what: str,
    same: Same = same_numbers,
    thorough: bool = True,
) -> None:
    """Some models draw a number in eval mode and never look at it, so a draw alone is no reason to refuse them.

    If runs differ even with the same draws, and the model's `state` has moved, the error names that instead.
    """
    with generators.kept():
        results = (run().detach().clone() for _ in generators.trials(thorough))
        first = next(results)
        if not all(same(first, other) for other in results):
            if name := state.changed():
                with generators.kept():
                    first = run().detach().clone()
                require_state_does_not_matter(first, run, name, what, same)
            raise NotRepeatableError(
                f"{what} depends on random numbers: two evaluations at the same parameters differ, so no bound can "
                "hold. Remove the randomness, such as augmentation, sampling or dropout that ignores eval mode, and "
                "call eval() on any module outside `model`. Shuffling alone is fine, unless a row's loss depends on "
                "the rest of its batch."
            )


def require_state_does_not_matter(
    first: Tensor, run: Callable[[], Tensor], name: str, what: str, same: Same = same_numbers
) -> None:
    """`first` is the result of the run that stored the tensor `name`. Nothing may have been put back since."""
    if not same(first, run()):
        raise NotRepeatableError(
            f"the model keeps state between calls, in {name!r}, so {what} differs from one call to the next and no "
            "bound can hold. Reset that state at the start of each call, or switch off what updates it, such as a "
            "quantization observer. The model is as it was."
        )


class StoredTensors:
    """The buffers and other tensors that a model's modules hold now, apart from their parameters.

    A borrow puts these back after each pass, which would hide from every later comparison that a call changes them.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._before = {name: (tensor, _copy_of(tensor)) for name, tensor in self._held().items()}

    def changed(self) -> str | None:
        """The name of one that has been added, removed, replaced or written to."""
        now = self._held()
        for name, (tensor, copy) in self._before.items():
            if now.pop(name, None) is not tensor or not (copy is None or _holds(tensor, copy)):
                return name
        return next(iter(now), None)

    def _held(self) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}

        def add(name: str, value: Any, depth: int) -> None:
            if isinstance(value, Tensor):
                found[name] = value
            elif depth and isinstance(value, dict | list | tuple):
                for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                    add(f"{name}[{key!r}]", item, depth - 1)
            elif depth and not isinstance(value, nn.Module) and not callable(value) and hasattr(value, "__dict__"):
                for key, item in vars(value).items():
                    add(f"{name}.{key}", item, depth - 1)

        for path, module in self._model.named_modules():
            for key, value in chain(vars(module).items(), module.named_buffers(recurse=False)):
                if key not in ("_parameters", "_buffers", "_modules"):
                    add(f"{path}.{key}".lstrip("."), value, 3)
        return found


def _copy_of(tensor: Tensor) -> Tensor | None:
    """None for a sparse, quantized or wrapped tensor, of which only the identity is compared."""
    is_ordinary = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return tensor.detach().clone() if is_ordinary and not (tensor.is_nested or tensor.is_meta) else None


def _holds(tensor: Tensor, copy: Tensor) -> bool:
    return torch.equal(tensor, copy) or (
        tensor.shape == copy.shape and bool(((tensor == copy) | ((tensor != tensor) & (copy != copy))).all())
    )
