"""What a model predicts, as logits, whether it returns those, probabilities or log-probabilities."""

from contextlib import nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_ct.networks import calling
from torch_ct.networks.head import UnfitHeadError
from torch_ct.networks.head_view import HeadView, by_example
from torch_ct.networks.last_layer import find_head, warn_unless_shown
from torch_ct.networks.observer import LastLink
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch
from torch_ct.rows.nested import describe
from torch_ct.rows.options import YES_OR_NO_LOSSES, is_regression
from torch_ct.rows.tables import SUM_ROUNDING
from torch_ct.rows.tokens import class_axes

_TELLING_VALUES = 20  # fewer logits may well lie between 0 and 1 by chance
_LEAST_LOG = -100.0  # the logarithm of a probability of zero, as in nn.BCELoss
_CHANGES_FORM = (
    "the model's first outputs were probabilities, but later ones are not or were changed. Return its logits."
)


class Outputs:
    """A reader of a model's predictions, as logits.

    Runs a model on batches, inside `observing`. The first batch settles the `class_axis` and the `link`.

    If the model ends in a softmax or a sigmoid, or their logarithm, what entered that is read, which is exact even
    where the probabilities have rounded to 0 or 1. With `as_returned`, the output is left as it is.
    """

    def __init__(self, model: nn.Module, head: str | None, as_returned: bool) -> None:
        self._model, self._head, self._watches = model, head, not as_returned
        self._view: HeadView | None = None
        self._is_first, self._blends = True, False  # it blends if it does more to probabilities, as an ensemble does
        self.class_axis, self.link, self._is_logarithm = -1, "identity", False

    def read(self, batch: Batch) -> Tensor:
        """The outputs, as (examples, *positions, outputs)."""
        if self._is_first and self._head is not None:
            self._view = self._named_view(batch)
        with LastLink() if self._watches else nullcontext() as link:
            output = self._output(batch)
        if link is not None:
            if (logits := link.behind(output)) is not None:
                output, self.link = logits, link.name.replace("log_sigmoid", "sigmoid")
                self._is_logarithm = link.name.startswith("log_")
            elif self._is_first:
                self._watches, self._blends = False, link.name in ("softmax", "sigmoid")
            else:
                raise ValueError(_CHANGES_FORM)
        if self._is_first and self._view is None:
            self.class_axis, *others = class_axes(output, batch.targets)
            if others:  # with as many tokens as classes the shapes cannot tell, but the search for the head can
                with suppress(UnfitHeadError):
                    self.class_axis = find_head(self._model, None, batch.inputs, batch.targets)[0].class_axis
        self._is_first = False
        return self._classes_last(output, len(batch.targets))

    def logits_in(self, returned: Any, examples: int) -> Tensor:
        """For training, after `settle`: the same logits from what the model has `returned`, with their gradient."""
        view = self._view
        if view is not None and view.shown is None:
            raise ValueError("the model does not return the logits of head=, so fit cannot train it. Write the loop.")
        link = self.link if view is None else view.link
        output = calling.returned_tensors(returned)[0 if view is None else view.shown or 0]
        if view is None:
            output = self._classes_last(_unflattened(output, examples), examples)
        else:
            output = by_example(output, examples, view.head.outputs, view.class_axis)
        if link == "log_softmax" or (link == "identity" and not self._are_probabilities):
            return output
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        output, limits = output.exp() if self._is_logarithm else output, torch.finfo(output.dtype)
        is_softmax = link == "softmax" or (link == "identity" and self._exclusive)
        return output.clamp(min=limits.tiny).log() if is_softmax else output.logit(limits.eps)

    def settle(self, sample: Tensor, loss: Any) -> None:
        """Decide from the first rows x outputs whether they are probabilities, behind which no logits were seen."""
        self._exclusive = loss not in YES_OR_NO_LOSSES and sample.shape[1] > 1
        in_range, are_likely = bool(((sample >= 0) & (sample <= 1)).all()), self._blends
        if self._exclusive:
            add_up_to_one = bool(((sample.sum(1) - 1).abs() <= SUM_ROUNDING).all())
            are_likely = add_up_to_one and (self._blends or bool(((sample > 0) & (sample < 1)).any()))
        self._are_probabilities = in_range and are_likely and not is_regression(loss)
        may_be = loss == "logistic" and in_range and not are_likely and sample.numel() >= _TELLING_VALUES
        if may_be and sample.min() < 0.5 < sample.max():
            warn(
                "the model's outputs all lie between 0 and 1, but it runs no sigmoid to make them, so they are read as "
                "logits. If they are probabilities, return torch.logit of them."
            )

    def as_logits(self, rows: Tensor) -> Tensor:
        if not self._are_probabilities:
            return rows
        if ((rows < 0) | (rows > 1)).any():
            raise ValueError(_CHANGES_FORM)
        logs = rows.log().clamp(min=_LEAST_LOG)
        return logs if self._exclusive else logs - (-rows).log1p().clamp(min=_LEAST_LOG)

    def _classes_last(self, output: Tensor, examples: int) -> Tensor:
        return output.reshape(examples, -1) if output.ndim < 2 else output.movedim(self.class_axis, -1)

    def _named_view(self, batch: Batch) -> HeadView | None:
        """None if the model changes that layer's logits and returns them, since its predictions are to be scored."""
        view = find_head(self._model, self._head, batch.inputs, batch.targets)[0]
        if view.shown is None:
            returned = calling.run_on_copy(self._model, batch.inputs)
            tensors = calling.fields(returned, calling.LOGIT_KEYS)[:1] or calling.returned_tensors(returned)
            if len(tensors) == 1 and view.head.outputs in (1, *tensors[0].shape[1:]):
                return None
        warn_unless_shown(view, "report")
        return view

    def _output(self, batch: Batch) -> Tensor:
        examples = len(batch.targets)
        if self._view is not None:
            return self._view.output(batch.inputs, examples)
        returned = calling.run_on_copy(self._model, batch.inputs)
        if calling.holds_only_embeddings(returned):
            raise TypeError(f"the model returned {describe(returned)}, which holds embeddings and no logits")
        tensors = calling.returned_tensors(returned)
        if self._is_first and len(tensors) > 1 and not calling.fields(returned, calling.LOGIT_KEYS):
            try:  # the first may be an embedding, and the search for the head can tell
                find_head(self._model, None, batch.inputs, batch.targets)
            except UnfitHeadError as error:
                raise ValueError(
                    f"the model returned {describe(returned)}, and it is not clear which are the logits. Pass the "
                    "layer that makes them as head=, or wrap the model in a module that returns them alone."
                ) from error
        output = tensors[0] if tensors else calling.output_tensor(returned)
        if not output.is_floating_point():
            raise TypeError(f"the model returned {output.dtype}; it must return logits or probabilities, not labels")
        return _unflattened(output, examples)


def _unflattened(output: Tensor, examples: int) -> Tensor:
    """A model may have flattened its examples and their positions together."""
    is_flattened = output.ndim == 2 and len(output) > examples and not len(output) % examples
    return output.unflatten(0, (examples, -1)) if is_flattened else output
