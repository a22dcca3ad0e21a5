"""Whether the first of a model's several outputs can be taken for its logits."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.networks.calling import LOGIT_KEYS, fields
from torch_ct.networks.head import UnfitHeadError
from torch_ct.networks.reading import LINKS, Reader, returned_tensors
from torch_ct.networks.rounding import exact
from torch_ct.networks.survey import Survey, outputs_of
from torch_ct.problem.warn import warn


def check_unambiguous(reader: Reader, survey: Survey, probed: Any, targets: np.ndarray) -> None:
    """The first of several outputs may be an embedding, and its layer must not be overwritten as a classifier."""
    if fields(probed, LOGIT_KEYS):
        return
    model, ran = reader.head.model, list(survey.norms)
    (first, *others), before = returned_tensors(probed), returned_tensors(survey.output)[1:]
    width, runs_last = reader.head.outputs, ran[-1] in reader.head.names
    # Labels that fit a narrower layer's output may well be meant for that layer.
    needed = int(targets.max()) + 1 if targets.dtype.kind in "biu" and targets.ndim == 1 else targets[0:1].size
    narrower = {size for name in ran if needed <= max(2, size := outputs_of(model, name)) and size < width}
    has_twin = False
    for other, old in zip(others, before, strict=False):
        follows = other.shape != old.shape or not torch.allclose(other, old, rtol=0.01, equal_nan=True)
        feeds = follows and not _is_link_of(other, first) and (not runs_last or other.ndim > 1)
        is_rival = not follows and other.ndim in (1, 2) and other[0].numel() in narrower
        if feeds or is_rival:
            raise UnfitHeadError(
                f"the model returns several tensors, and the first, from {reader.head.names[0]!r}, may be an "
                f"embedding. Pass the layer that makes the logits as head=; the last that ran are {ran[-3:]}."
            )
        has_twin = has_twin or (not follows and other.shape == first.shape)
    twins = [name for name in ran if name not in reader.head.names and outputs_of(model, name) == width]
    if has_twin and twins:
        warn(
            f"the model returns several tensors of one shape. The first, from {reader.head.names[0]!r}, is taken as "
            f"the logits. Pass head= to confirm that, or to choose another layer, such as {twins[-1]!r}."
        )


def _is_link_of(values: Tensor, logits: Tensor) -> bool:
    return values.shape == logits.shape and any(
        torch.allclose(exact(values), link(exact(logits).movedim(axis, -1)).movedim(-1, axis), rtol=0.02, atol=0.02)
        for link in LINKS.values()
        for axis in (-1, min(1, logits.ndim - 1))
    )
