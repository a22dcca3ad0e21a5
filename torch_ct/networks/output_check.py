"""Check that a model's output is its head on the extracted features, so that their certificate is true of it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ct.networks.features import Extracted
from torch_ct.networks.head import UnfitHeadError, Weights
from torch_ct.networks.head_view import LINKS, HeadView
from torch_ct.networks.rounding import DEPTH, FLOAT32_ROUNDOFF, drift, exact, sampled_rows, tf32_explains
from torch_ct.problem.repeats import same_numbers
from torch_ct.rows.nested import take_rows

# Another batch size takes other kernels. Their rounding stays under this, even in a half-precision backbone.
_BATCH_SIZE_NOISE = 0.1
_TIES = 0.01  # a sum in another order rounds the other way in less than this share of the outputs
_SLACK_MARGIN = 2  # times the error that was seen under random weights, since the fitted ones round differently


class Probe(NamedTuple):
    """A pass over the `chosen` examples of a batch, by themselves.

    `norms` has each linear layer's typical input, in order of call. Once a head is tried, `output` and `features` are
    those under its random weights.
    """

    inputs: Any
    chosen: Tensor
    output: Any
    norms: dict[str, float]
    features: Any = None


def agrees(output: Tensor, weights: Weights, features: Tensor, link: str, roundoff: float) -> bool:
    """Whether `output` is `link` of the weights applied to `features`, within rounding. Both have channels last."""
    if (output.shape[:-1].numel(), output.shape[-1]) != (features.shape[:-1].numel(), len(weights.weight)):
        return False
    floor = torch.finfo(output.dtype).tiny
    output, features = _finite_rows(output, features)
    logits, sizes = weights.apply(features)
    if link != "identity":
        sizes = sizes + 1  # probabilities have their own rounding, however small the logits are
    expected, allowed = LINKS[link](logits), roundoff * (sizes + sizes.mean())
    if link in ("softmax", "sigmoid"):  # a small probability moves little, or in half precision any would pass for zero
        allowed = allowed.minimum(expected * (2 * allowed).expm1().nan_to_num() + roundoff)
    return bool(((output - expected).abs() <= allowed + floor).all())


def with_slack(view: HeadView, output: Tensor, features: Tensor) -> HeadView:
    """The view, with the slack that a batch under its trial weights calls for.

    In half precision, `agrees` must let pass far more than a certificate's tolerance. The bounds are charged for it.
    """
    if min(dtype.itemsize for dtype in (view.run.dtype, output.dtype, view.trial.weight.dtype)) >= 4:
        return view
    output, features = _finite_rows(output, features)
    expected = LINKS[view.link](exact(view.run(*view.trial, features)))
    errors = ((output - expected).abs() / (1 + view.trial.apply(features)[1])).nan_to_num()
    if (errors > FLOAT32_ROUNDOFF).sum() <= _TIES * errors.numel():
        return view
    slack = max(view.run.slack, view.roundoff, _SLACK_MARGIN * float(errors.max()))
    return replace(view, run=view.head.run_in(view.run.dtype, slack))


def check_rows_stand_alone(view: HeadView, probe: Probe, inputs: Any, features: Tensor) -> None:
    """An example's features must depend neither on the head's weights nor on the rest of its batch.

    `features` are those of the whole batch `inputs`. If they match the probe's, this runs nothing.
    """
    examples, tolerance = len(features), DEPTH * view.roundoff
    in_batch = features[probe.chosen.to(features.device)]
    change = drift(probe.features, in_batch)
    if change <= min(view.roundoff, FLOAT32_ROUNDOFF):
        return
    again = view.features(inputs, examples)  # a device may add in another order each time, but the CPU does not
    if not same_numbers(again, features) if features.is_cpu else drift(again, features) > tolerance:
        raise UnfitHeadError(
            "the model gives other features each time it runs the same batch, even in eval mode, so no certificate "
            "can be true of it. Turn off its randomness (such as F.dropout without training=) or reset its state."
        )
    if change <= view.roundoff:
        return
    alone = view.features(probe.inputs, len(probe.chosen))
    if drift(alone, probe.features) > view.roundoff:
        raise UnfitHeadError(
            "the model reads the head's weights elsewhere, so a new head would change the features that it was "
            "fitted on. Give that other use its own copy of the weights."
        )
    if len(probe.chosen) == examples and drift(alone, in_batch) <= tolerance:
        return
    # The same rows among others, in a batch of the same size, take the same kernels and so round alike.
    places = torch.searchsorted(probe.chosen, torch.arange(examples, device="cpu"))
    refilled = probe.chosen[places.clamp(max=len(probe.chosen) - 1)]
    among_others = view.features(take_rows(inputs, refilled), examples)[probe.chosen.to(features.device)]
    if drift(among_others, in_batch) > tolerance or drift(alone, in_batch) > _BATCH_SIZE_NOISE:
        raise UnfitHeadError(
            "the rows of a batch interact in this model, as under BatchNorm without running statistics, attention "
            "across the batch (batch_first=False) or dynamic quantization, so a certificate would hold only for these "
            "very batches. Mend that, or use extract_features and fit_head, which certify the features as they are."
        )


def check_output(view: HeadView, weights: Weights, data: Extracted) -> None:
    """On the batches that were kept, the model as it now is must return `weights` applied to the stored features."""
    for batch in data.kept:
        output, stored = batch.run(view.output), data.features[torch.from_numpy(batch.stored).to(data.features.device)]
        if agrees(output, weights, stored, view.link, view.roundoff):
            continue
        fresh = batch.run(view.features)
        is_head_on_fresh = agrees(output, weights, fresh, view.link, view.roundoff)
        if is_head_on_fresh and tf32_explains(fresh, stored, partial(batch.run, view.features)):
            continue
        if drift(fresh, stored) > view.roundoff:
            cause = "its features have changed: it is random, keeps a state, or has a stale cache= to delete"
        else:
            cause = "it changes the logits of some rows, as a clamp or a mask does, or its features were misread"
        raise UnfitHeadError(
            f"the model's output is not its head applied to the features that were extracted, because {cause}. "
            "No certificate would be true of it, so it is left as it was."
        )


def _finite_rows(output: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Rows whose features are not finite are passed over. They may be padding, and a fit refuses those that are not."""
    output, features = sampled_rows(output, features)
    finite = features.isfinite().all(1)
    return (output, features) if finite.all() else (output[finite], features[finite])
