"""Whether a network gives the same numbers when it runs a batch again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_ct.networks.calling import SHAPE_ERRORS, observing
from torch_ct.networks.features import Embed
from torch_ct.networks.head import UnfitHeadError
from torch_ct.problem.repeats import (
    StoredTensors,
    generators_of,
    require_draws_do_not_matter,
    require_state_does_not_matter,
)
from torch_ct.problem.trials import trial_call
from torch_ct.rows.nested import has_rows, take_rows, to_device

_FEW_EXAMPLES = 4  # draws are tried some thirty times, so on a small part of a batch
_WHAT = "the model's output"


class RepeatWatch:
    """A test of whether a network gives the same numbers twice.

    Watches the model's calls during one borrow, for random draws and for tensors that it stores.

    Watching runs nothing. `check` runs the model again only if one of the two was seen.
    """

    def __init__(self, model: nn.Module) -> None:
        self._generators, self.stored = generators_of(model), StoredTensors(model)
        self._first: tuple[Tensor, Callable[[], Tensor]] | None = None
        self._drew: tuple[Embed, Any, int] | None = None
        self._draws_are_idle = False

    def run(self, embed: Embed, inputs: Any, examples: int) -> Tensor:
        """`embed(inputs, examples)`. Inputs that may be needed again are copied, since a loader may refill them."""
        before = self._generator_states()
        result = embed(inputs, examples)
        if self._drew is None and before != self._generator_states():
            self._drew = embed, to_device(inputs, "cpu", fresh=True), examples
        if self._first is None:
            self._first = result.clone(), partial(embed, to_device(inputs, "cpu", fresh=True), examples)
        return result

    def check(self) -> None:
        """Raise a `NotRepeatableError` if the draws matter, or if the first batch would now give other numbers."""
        if self._drew is not None and not self._draws_are_idle:
            require_draws_do_not_matter(_on_few(*self._drew), self._generators, self.stored, _WHAT)
            self._draws_are_idle = True
        if self._first is not None and (name := self.stored.changed()):
            require_state_does_not_matter(*self._first, name, _WHAT)

    def _generator_states(self) -> object:
        return self._generators.outside_torch(), self._generators.in_torch()


@contextmanager
def watched(model: nn.Module) -> Iterator[RepeatWatch]:
    """Borrow the model, with a watch on it. State may make a call fail before any check has run, so it is named."""
    with observing(model, eagerly=True):
        watch = RepeatWatch(model)
        try:
            yield watch
        except (RuntimeError, UnfitHeadError) as error:
            if name := watch.stored.changed():
                error.add_note(f"The cause may be that the model keeps state between calls, in {name!r}.")
            raise


def _on_few(embed: Embed, inputs: Any, examples: int) -> Callable[[], Tensor]:
    """A run on the first few examples, or on all if the model cannot take a part of its batch."""
    if examples > _FEW_EXAMPLES and has_rows(inputs, examples):
        run = partial(embed, take_rows(inputs, slice(_FEW_EXAMPLES)), _FEW_EXAMPLES)
        with suppress(*SHAPE_ERRORS), trial_call():
            run()
            return run
    return partial(embed, inputs, examples)
