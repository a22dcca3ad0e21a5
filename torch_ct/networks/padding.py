"""Whether a row's features depend on the padding that its batch gave it."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_ct.networks.rounding import drift, network_roundoff
from torch_ct.problem.trials import trial_call
from torch_ct.problem.warn import warn
from torch_ct.rows.nested import has_rows, leaves, take_rows

# Without a mask, padding is a value that ends rows in runs: at least so often in all, and so many times beyond chance.
_LEAST_FILLERS, _BEYOND_CHANCE = 3, 10

Span = tuple[int, int, int, slice]  # a row, the axis along which it is padded, that axis's length, and the row's part


class PaddingCheck:
    """A test of whether padding changes a row's features.

    Looks through batches for a padded row, and then runs that row with and without its padding.

    It is run beside another, since a bare squeeze() breaks on a single row.
    """

    def __init__(self) -> None:
        self._shapes: set[torch.Size] = set()
        self._found: tuple[Any, Any, int, slice] | None = None

    def see(self, inputs: Any, examples: int) -> None:
        if self._found is not None or not has_rows(inputs, examples):
            return
        if isinstance(inputs, list | tuple) and all(isinstance(text, str) for text in inputs):  # the model pads these
            short, long = min(inputs, key=len), max(inputs, key=len)
            self._found = None if short == long else ([short, long], [short, short], -1, slice(None))
            return
        named = inputs if isinstance(inputs, Mapping) else {}
        mask = named.get("attention_mask")
        tensors = (part for part in leaves(inputs) if isinstance(part, Tensor) and part.ndim > 1 and part is not mask)
        values, span = next(tensors, None), None
        if values is not None and isinstance(mask, Tensor) and mask.ndim == 2:
            span = _masked_span(mask)
        elif values is not None and values.shape[1:] not in self._shapes:
            self._shapes.add(values.shape[1:])
            span = _filled_span(values, shapes_vary=len(self._shapes) > 1)
        if span is None:
            return
        row, axis, length, own = span
        padded = take_rows(inputs, torch.tensor([row, row], device="cpu"))
        leading = [part for part, whole in zip(leaves(padded), leaves(inputs), strict=True) if whole is values]
        leading.append(padded.get("position_ids") if named else None)

        def cut(part: Tensor) -> Tensor:
            """Another sequence of the same length keeps its end, unless that is all one value, as a mask's is."""
            for dim in (axis, 1, -1):
                if max(dim, 1) < part.ndim and part.shape[dim] == length:
                    frames = part.movedim(dim, 0)
                    rest = torch.cat([frames[: own.start], frames[own.stop :]])
                    if any(part is other for other in leading) or (rest == rest[0]).all():
                        return frames[own].movedim(0, dim).contiguous()
            return part

        self._found = padded, tree_map_only(Tensor, cut, padded), length, own

    def warn_if_it_matters(self, model: nn.Module, embed: Callable[[Any, int], Tensor]) -> None:
        """`embed` maps inputs and their number to features of shape (examples, *positions, width)."""
        if self._found is None:
            return
        padded_inputs, bare_inputs, length, own = self._found
        try:
            with trial_call():
                bare, padded = embed(bare_inputs, 2)[:1], embed(padded_inputs, 2)[:1]
        except Exception:  # a model that takes only one length is always given that, however it refuses others
            return
        if padded.ndim == 3 and padded.shape[1] == length:
            padded = padded[:, own]
        line_up = bare.shape == padded.shape or (not own.start and bare.shape[-1] == padded.shape[-1])
        if line_up and bare.ndim == padded.ndim and (change := drift(bare, padded)) > network_roundoff(model, bare):
            warn(
                f"a row's features change by up to {change:.2%} when its padding is removed, so a head and its bounds "
                "are for these very batches, and single rows will differ. Give the model an attention mask, with the "
                "padding on the right. If it cannot honour one, as when it normalizes over time, use batches of one "
                "row, or pad every row to one length, now and at prediction."
            )


def _masked_span(mask: Tensor) -> Span | None:
    """The shortest row that is not empty."""
    counts = (mask != 0).sum(1)
    row = int(counts.where(counts > 0, mask.shape[1]).argmin())
    places = mask[row].nonzero()
    own = slice(int(places[0]), int(places[-1]) + 1) if len(places) else None
    return None if own in (None, slice(0, mask.shape[1])) else (row, 1, mask.shape[1], own)


def _filled_span(values: Tensor, shapes_vary: bool) -> Span | None:
    """The row with the longest run of one token or frame at an end, if that looks like padding to the longest row.

    Images have plain borders, and a fixed length is no fault, so both count only once the batches' shapes vary.
    """
    for axis in range(1, values.ndim) if shapes_vary or values.ndim <= 3 else ():
        length = values.shape[axis]
        frames = values.movedim(axis, 1).reshape(len(values), length, values[0].numel() // max(length, 1))
        for on_left in (False, True) if length > 2 else ():
            inward = frames if on_left else frames.flip(1)
            row = int((_runs((inward == inward[:, :1]).all(-1)) % length).argmax())
            is_filler = (inward == inward[row, 0]).all(-1)
            runs = _runs(is_filler)
            at_ends, run = int(runs.sum()), int(runs[row])
            by_chance = len(values) * (int(is_filler.sum()) - at_ends) / max(1, is_filler.numel() - at_ends)
            is_telling = run > 1 and not is_filler[row, -1] and at_ends >= _LEAST_FILLERS + _BEYOND_CHANCE * by_chance
            if is_telling and runs.min() < (run if shapes_vary else 1):
                return row, axis, length, slice(run, length) if on_left else slice(0, length - run)
    return None


def _runs(flags: Tensor) -> Tensor:
    """How many of each row's first flags are set."""
    return ((~flags).cumsum(1) == 0).sum(1)
