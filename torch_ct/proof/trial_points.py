"""The handling of errors that the user's code raises at points which a search chose.

Code that raises at some points, as a distribution does for a negative rate, has no finite loss there.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_ct.proof.bracket import ContradictionError
from torch_ct.proof.pieces import RowsChangedError
from torch_ct.proof.recorder import is_out_of_memory

Value = TypeVar("Value")


class TrialPoints:
    """A guard around the user's code, for the points at which it raises.

    Evaluates at points that a search chose. Where the point makes the code raise, every result is NaN.

    The point is to blame if the code still runs at the last good one, at first `start`, and then raises here again.
    That takes two more passes, once for each kind of error. Any other error is the caller's to see.
    """

    def __init__(self, start: Tensor) -> None:
        self._good = start
        self._blanks: dict[tuple[str, type], Any] = {}

    def evaluate(self, kind: str, work: Callable[[Tensor], Value], x: Tensor) -> Value:
        """`work(x)`, which is tensors, of the same shapes for all work of one `kind`, or None if it made no pass."""
        try:
            result = work(x)
        except (ContradictionError, RowsChangedError, OSError):
            raise
        except Exception as error:
            key = kind, type(error)
            if is_out_of_memory(error) or x.equal(self._good):
                raise
            if key not in self._blanks:
                good = work(self._good)
                if not _raises(work, x, type(error)):
                    raise
                self._blanks[key] = tree_map_only(Tensor, _blank, good)
            return tree_map_only(Tensor, torch.clone, self._blanks[key])
        self._good = self._good if result is None else x
        return result


def _raises(work: Callable[[Tensor], object], x: Tensor, kind: type[Exception]) -> bool:
    try:
        work(x)
    except kind:
        return True
    return False


def _blank(like: Tensor) -> Tensor:
    """It takes the memory of one number."""
    return like.new_full((), torch.nan).expand(like.shape)
