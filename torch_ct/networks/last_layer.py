"""Find a model's head, and how to read its features, by giving layers random weights and watching the output.

Neither a layer's class nor its place in the model proves that the output is a linear map of its weights.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.networks.calling import (
    LOGIT_KEYS,
    SHAPE_ERRORS,
    fields,
    holds_only_embeddings,
    returned_tensors,
    run_on_copy,
)
from torch_ct.networks.head import Head, UnfitHeadError, Weights, channel_axis, could_be_head
from torch_ct.networks.head_view import LINKS, Call, HeadView, by_example, head_calls
from torch_ct.networks.observer import INPUT, observe
from torch_ct.networks.output_check import Probe, agrees, with_slack
from torch_ct.networks.rounding import exact, roundoff
from torch_ct.problem.trials import trial_call
from torch_ct.problem.warn import warn
from torch_ct.rows.nested import describe, has_rows, leaves, take_rows

_PROBED_ROWS = 8
_CANDIDATES = 4  # the last layers of the right width; a model has few auxiliary heads
# The size of the random logits. Large ones show a clamp after the head, and small ones do not saturate a softmax.
_LARGE, _SMALL = 30.0, 1.0
_EVERY_ROW = 4  # among all the rows of a data set, some round this much worse than any of a few
_OTHER_FEATURES = "To fit a new head on this model's features, use extract_features and fit_head."


def find_head(model: nn.Module, name: str | None, inputs: Any, targets: np.ndarray) -> tuple[HeadView, Probe]:
    """For the layer `name`, or else the head whose logits the model returns. It runs a few rows of this batch."""
    survey = _survey_few(model, inputs, len(targets))
    if name is not None:
        return _probe(Head(model, (name,)), survey, places=None)
    if not survey.norms:
        raise UnfitHeadError(
            f"this {type(model).__name__} calls no nn.Linear or 1 x 1 convolution. A scripted or exported model "
            f"hides its layers: refit it before that step, or give it an nn.Linear as its head. {_OTHER_FEATURES}"
        )
    reasons = []
    for names in _candidates(model, survey):
        try:
            view, probe = _probe(Head(model, names), survey, places=1)
        except UnfitHeadError as reason:
            reasons.append(f"For {names[0]!r}, {str(reason).rstrip('.')}. ")
            continue
        if view.shown is not None:
            _check_unambiguous(view, survey, probe.output, targets)
            return view, probe
    advice = "If the logits come from one layer and are changed afterwards, pass that layer as head="
    if len(returned_tensors(survey.output)) > 1 and not fields(survey.output, LOGIT_KEYS):
        advice = "If the logits are not the first of the tensors that it returns, pass their layer as head="
    raise UnfitHeadError(
        f"no linear layer or 1 x 1 convolution in this {type(model).__name__} produces its output. "
        f"{''.join(reasons[:1])}{advice}; the last that ran are {list(survey.norms)[-3:]}. {_OTHER_FEATURES}"
    )


@dataclass
class CheckedReader:
    """A reader of the features that enter a model's head.

    Reads each batch's features through `view`, and checks that the model's output bears them out.

    A few rows may fit a reading that others do not: without padding, a masked mean is the plain mean. The search then
    runs again on this batch, and gives a new `view`. Features that were borne out stay right, however they were read.
    """

    view: HeadView
    is_named: bool

    def __call__(self, inputs: Any, examples: int) -> Tensor:
        view = self.view
        with suppress(UnfitHeadError):
            features, output = view.read(inputs, examples)
            if agrees(output, view.trial, features, view.link, _EVERY_ROW * view.roundoff):
                self.view = with_slack(view, output, features)
                return features
        other = _probe(view.head, _survey(view.head.model, inputs, _all(examples)), None if self.is_named else 1)[0]
        if other.link != view.link if other.shown is not None else not self.is_named:
            raise UnfitHeadError(
                f"the model returns the output of {view.head.names[0]!r} for some rows, but changes the logits of "
                "others, as a mask or a clamp does. No certificate would be true of it. To certify that layer's own "
                "output, pass it as head=."
            )
        warn_unless_shown(other, "certificate")
        features, output = other.read(inputs, examples)
        self.view = with_slack(replace(other, run=view.run), output, features)
        return features


def warn_unless_shown(view: HeadView, result: str) -> None:
    """For a head that the user named. `result` is what the caller makes of its output."""
    if view.shown is None:
        warn(
            f"the model's output is not the output of head={view.head.names[0]!r}: it changes those logits, or adds "
            f"others to them. The {result} covers that layer's own output, and not what the model predicts."
        )


def _survey_few(model: nn.Module, inputs: Any, examples: int) -> Probe:
    """Every other example, so that each loses its neighbours, and two at least, since a bare squeeze() breaks on one.

    Inputs that cannot be split are run whole.
    """
    if examples > 1 and has_rows(inputs, examples):
        index = (1 + 2 * _all(max(2, min(_PROBED_ROWS, examples // 2)))).clamp(max=examples - 1)
        with suppress(*SHAPE_ERRORS):
            with trial_call():
                few = _survey(model, take_rows(inputs, index), index)
            shape = next((tensor.shape for tensor in returned_tensors(few.output)), ())
            # The inputs' first axis may be time, and as long as the batch by chance. The output then keeps its rows.
            kept_rows = len(index) != examples and shape[:1] == (examples,)
            if not kept_rows or returned_tensors(run_on_copy(model, inputs))[0].shape != shape:
                return few
    return _survey(model, inputs, _all(examples))


def _survey(model: nn.Module, inputs: Any, chosen: Tensor) -> Probe:
    layers = {name + INPUT: layer for name, layer in model.named_modules() if could_be_head(layer)}
    norms: dict[str, float] = {}

    def see(place: str, call: Any) -> None:
        first: Any = next(leaves((*call[0], call[1])), None)
        is_dense = isinstance(first, Tensor) and first.layout == torch.strided and not first.is_nested
        norm = first.float().norm(dim=channel_axis(layers[place])).nanmean() if is_dense else 1.0
        norms[place.removesuffix(INPUT)] = float(norm)

    return Probe(inputs, chosen, observe(model, layers, see, partial(run_on_copy, model, inputs)), norms)


def _all(examples: int) -> Tensor:
    return torch.arange(examples, device="cpu")


def _outputs_of(model: nn.Module, name: str) -> int:
    layer: Any = model.get_submodule(name)
    return layer.out_features if isinstance(layer, nn.Linear) else layer.out_channels


def _candidates(model: nn.Module, survey: Probe) -> Iterator[tuple[str, ...]]:
    tensors = returned_tensors(survey.output)
    is_first = isinstance(survey.output, tuple | list) or len(tensors) == 1 or fields(survey.output, LOGIT_KEYS)
    if not tensors or not is_first or holds_only_embeddings(survey.output):
        raise UnfitHeadError(
            f"the model returned {describe(survey.output)}, in which no tensor is marked as the logits. Pass the "
            f"layer that makes them as head=; the last that ran are {list(survey.norms)[-3:]}. {_OTHER_FEATURES}"
        )
    widths = {1, *tensors[0].shape[-1:], *tensors[0].shape[1:2]}
    names = [name for name in reversed(survey.norms) if _outputs_of(model, name) in widths][:_CANDIDATES]
    yield from ((name,) for name in names)
    if len(names) > 1 and _outputs_of(model, names[0]) == _outputs_of(model, names[1]):
        yield names[1], names[0]


def _probe(head: Head, survey: Probe, places: int | None, size: float = _LARGE) -> tuple[HeadView, Probe]:
    """Try the head with random weights. Only the model's first `places` tensors may be the logits."""
    weights, examples = _random_weights(head, survey, size), len(survey.chosen)
    with head.holding(weights):
        calls, output = head_calls(head, survey.inputs)
        view = _layer_view(head, calls, weights, _random_weights(head, survey, _SMALL, seed=1))
        tensors = returned_tensors(output)[:places]
        matches = (
            (shown, features)
            for option, place, features in _readings(view, survey, calls, len(tensors))
            for shown in _ways_shown(option, tensors[place], place, weights, features)
        )
        view, features = next(matches, None) or (view, view.features_in(calls, examples))
    underflows = view.shown is None and any(tensor.isneginf().any() for tensor in tensors)  # as softmax().log() does
    if size == _LARGE and (underflows or view.link in ("softmax", "sigmoid")):
        return _probe(head, survey, places, _SMALL)
    return view, survey._replace(output=output, features=features)


def _random_weights(head: Head, survey: Probe, size: float, seed: int = 0) -> Weights:
    present, generator = head.read(), torch.Generator().manual_seed(seed)
    norm = float(np.nan_to_num(max(survey.norms.get(name, 1.0) for name in head.names))) or 1.0
    scale = min(size / norm, torch.finfo(present.weight.dtype).max ** 0.5)
    weight = scale * torch.randn(present.weight.shape, generator=generator, device="cpu")
    # The biases alternate in sign, so that the logits reach both ways even where the features hardly vary.
    bias = size * (1 + torch.rand(head.outputs, generator=generator, device="cpu"))
    bias[::2] *= -1
    return Weights(weight.to(present.weight.dtype), None if present.bias is None else bias.to(present.bias.dtype))


def _layer_view(head: Head, calls: list[Call], weights: Weights, trial: Weights) -> HeadView:
    """The view under which each layer's own output, after any hooks, is its weights applied to its features."""

    def is_linear(view: HeadView, layer: nn.Module, call: Call, own: Weights) -> bool:
        features = view.layer_features(layer, call)
        if not features.isfinite().all(-1).any():
            raise FloatingPointError
        if view.transforms and not features.any():  # a kept copy of a zero weight would pass for features of zero
            return False
        return agrees(call.output.movedim(channel_axis(layer), -1), own, features, "identity", view.roundoff)

    tolerance = roundoff(*head.parameters, *(call.output for call in calls))
    plain = HeadView(head, trial, head.run_in(calls[0].output.dtype), tolerance, channel_axis(head.layers[0]))
    for view in (plain, replace(plain, transforms=True)):
        try:
            if all(map(partial(is_linear, view), head.layers, calls, head.split(weights))):
                return view
        except FloatingPointError:
            raise ValueError("the features that enter the head hold NaN or inf, in the first batch") from None
        except SHAPE_ERRORS:
            continue
    raise UnfitHeadError(
        "the head's output is not its weight times its features plus its bias: a hook on it, or its own forward(), "
        "changes the output or the weight. Remove the hook, merge the adapter, or give the model a plain nn.Linear."
    )


def _readings(view: HeadView, survey: Probe, calls: list[Call], places: int) -> Iterator[tuple[HeadView, int, Tensor]]:
    """Each way to read the features, with the place of an output to compare them with. The cheapest comes first."""
    examples, layers = len(survey.chosen), view.head.layers
    has_positions = calls[0].output.numel() != examples * view.head.outputs
    for option in (view, replace(view, afterwards="mean")) if has_positions else (view,):
        with suppress(*SHAPE_ERRORS):
            features = option.features_in(calls, examples)
            yield from ((option, place, features) for place in range(places))
    if not has_positions or len(layers) > 1:
        return
    with suppress(*SHAPE_ERRORS):  # the rest of the model may need as many channels as there are classes
        for place, carried in enumerate(returned_tensors(view.carry(survey.inputs))[:places]):
            for axis in (-1, 1):
                with suppress(UnfitHeadError):
                    features = view.unload(carried, examples, axis)[0]
                    yield replace(view, afterwards="linear"), place, features


def _ways_shown(view: HeadView, output: Tensor, place: int, weights: Weights, features: Tensor) -> Iterator[HeadView]:
    tolerance, outputs = max(view.roundoff, roundoff(output)), view.head.outputs
    for axis in (-1, 1):
        with suppress(UnfitHeadError):
            values = by_example(output, len(features), outputs, axis)
            for link in LINKS if outputs > 1 else ("identity", "sigmoid"):  # over one output, a softmax is a constant
                if agrees(values, weights, features, link, tolerance):
                    yield replace(view, shown=place, class_axis=axis, link=link, roundoff=tolerance)


def _check_unambiguous(view: HeadView, survey: Probe, probed: Any, targets: np.ndarray) -> None:
    """The first of several outputs may be an embedding, and its layer must not be overwritten as a classifier."""
    if fields(probed, LOGIT_KEYS):
        return
    model, ran = view.head.model, list(survey.norms)
    (first, *others), before = returned_tensors(probed), returned_tensors(survey.output)[1:]
    width, runs_last = view.head.outputs, ran[-1] in view.head.names
    # Labels that fit a narrower layer's output may well be meant for that layer.
    needed = int(targets.max()) + 1 if targets.dtype.kind in "biu" and targets.ndim == 1 else targets[0:1].size
    narrower = {size for name in ran if needed <= max(2, size := _outputs_of(model, name)) and size < width}
    has_twin = False
    for other, old in zip(others, before, strict=False):
        follows = other.shape != old.shape or not torch.allclose(other, old, rtol=0.01, equal_nan=True)
        feeds = follows and not _is_link_of(other, first) and (not runs_last or other.ndim > 1)
        is_rival = not follows and other.ndim in (1, 2) and other[0].numel() in narrower
        if feeds or is_rival:
            raise UnfitHeadError(
                f"the model returns several tensors, and the first, from {view.head.names[0]!r}, may be an "
                f"embedding. Pass the layer that makes the logits as head=; the last that ran are {ran[-3:]}."
            )
        has_twin = has_twin or (not follows and other.shape == first.shape)
    twins = [name for name in ran if name not in view.head.names and _outputs_of(model, name) == width]
    if has_twin and twins:
        warn(
            f"the model returns several tensors of one shape. The first, from {view.head.names[0]!r}, is taken as "
            f"the logits. Pass head= to confirm that, or to choose another layer, such as {twins[-1]!r}."
        )


def _is_link_of(values: Tensor, logits: Tensor) -> bool:
    return values.shape == logits.shape and any(
        torch.allclose(exact(values), link(exact(logits).movedim(axis, -1)).movedim(-1, axis), rtol=0.02, atol=0.02)
        for link in LINKS.values()
        for axis in (-1, min(1, logits.ndim - 1))
    )
