"""Choose the layers that a `Readout` reads,. The choice follows from the architecture, whatever the weights."""

import difflib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from torch import nn

from torch_ct.networks.readout_taps import INPUT, Tap, takes_samples
from torch_ct.networks.readout_trace import CONVOLUTIONS, Trace, is_within

MOST_BLOCKS = 6  # neighbouring blocks say much the same, and each adds columns to the fit
_WRAPPER_SHARE = 2 / 3  # a part that makes more than this share of the calls is the network, not a block of it
_MIXING = (nn.Linear, *CONVOLUTIONS)
_AFTER_LOGITS = (nn.Identity, nn.Dropout, nn.Flatten, nn.Softmax, nn.LogSoftmax, nn.Sigmoid)


def named_taps(trace: Trace, backbone: nn.Module, names: Sequence[str]) -> list[Tap]:
    """The taps that the user named."""
    first_names = {layer: name for name, layer in trace.layers.items()}
    known = {name: first_names[layer] for name, layer in backbone.named_modules(remove_duplicate=False)}
    taps = []
    for name in names:
        layer = name.removesuffix(INPUT)
        if layer not in known:
            close = difflib.get_close_matches(layer, known) or [tap.name for tap in automatic_taps(trace)]
            raise ValueError(f"layers has {name!r}, which is not a layer of the backbone. Did you mean one of {close}?")
        if not trace.calls[known[layer]]:
            inside = [f"{layer}.{child}" for child, _ in trace.layers[known[layer]].named_children()]
            raise ValueError(
                f"layers has {name!r}, which the backbone does not call on example_inputs"
                + (f". If it is a list of blocks, name those: {inside[:3]}" if inside else "")
            )
        tap = trace.tap(known[layer] + name.removeprefix(layer))
        if tap is None:
            raise ValueError(f"layers has {name!r}, which gives no floating-point features for each row")
        if tap in taps:
            raise ValueError(f"layers names {name!r} twice")
        taps.append(tap)
    return taps


def automatic_taps(trace: Trace, follow_padding: Callable[[list[Tap]], list[bool]] | None = None) -> list[Tap]:
    """Blocks that are evenly spread over the depth and end with the last, then the backbone's own embedding.

    `follow_padding` says which of some taps change with what a row's padding holds.
    """
    classifier = _classifier(trace)
    embedding = trace.tap("" if classifier is None else classifier + INPUT)
    # A function after the last Linear, such as an activation, may make features that the Linear's input lacks.
    output = None if classifier is None or trace.is_returned(classifier) else trace.tap("")
    parts = _parts(trace, "")
    if getattr(getattr(trace.layers[""], "config", None), "is_encoder_decoder", False):
        # The attention mask is the encoder's, and does not say which of the decoder's tokens are padding.
        parts = [part for part in parts if "encoder" in part.split(".")] or parts
        embedding = output = None
    blocks = [tap for tap in map(trace.tap, _block_ends(trace, parts, classifier)) if tap is not None]
    if takes_samples(trace.layers[""]):  # no mask fits the convolutions that come before the transformer
        blocks = [block for block in blocks if block.channel_dim == 2]
    if follow_padding is not None and any(block.channel_dim == 2 for block in blocks):
        found = [tap for tap in (*blocks, embedding, output) if tap is not None]
        steady = [tap for tap, follows in zip(found, follow_padding(found), strict=True) if not follows]
        if [block for block in blocks if block.channel_dim == 2][-1] in steady:  # only its own pooling ignores the mask
            blocks = [block for block in blocks if block in steady]
            embedding, output = (tap if tap in steady else None for tap in (embedding, output))
    if blocks and embedding is not None and _repeats(blocks[-1], embedding):
        blocks[-1], embedding = embedding, None
    count = min(len(blocks), MOST_BLOCKS)
    taps = [blocks[(len(blocks) * (place + 1) - 1) // count] for place in range(count)]
    taps += [tap for tap in (embedding, output) if tap is not None]
    if not taps:
        raise ValueError(
            f"no block of this {type(trace.layers['']).__name__} gives floating-point features for each row. "
            "example_inputs must be a batch, with its rows along the first dimension."
        )
    return taps


def _classifier(trace: Trace) -> str | None:
    """The linear layer in which the backbone ends, if it does. Its input says all that its output does."""
    for name in reversed(trace.order):
        layer = trace.layers[name]
        if isinstance(layer, nn.Linear):
            return name if name else None
        if _is_leaf(layer) and not isinstance(layer, _AFTER_LOGITS):
            break
    return None


def _repeats(block: Tap, embedding: Tap) -> bool:
    """Whether the embedding is the last block's mean. After a block of tokens it may be a class token instead."""
    return block.width == embedding.width and (block.channel_dim != 2 or embedding.channel_dim == 2)


def _parts(trace: Trace, name: str) -> list[str]:
    """The layer's children in the order in which they run, with the big holders of blocks opened in turn."""
    parts = []
    for child in sorted(_called_children(trace, name), key=trace.order.index):
        inner = _parts(trace, child) if trace.calls[child] == 1 and _is_big_holder(trace, child) else []
        parts += inner or [child]
    return parts


def _called_children(trace: Trace, name: str) -> Iterator[str]:
    for child_name, layer in trace.layers[name].named_children():
        child = f"{name}.{child_name}" if name else child_name
        if child not in trace.layers:  # a second name for a layer
            continue
        if not trace.calls[child]:  # such as an nn.ModuleList
            yield from _called_children(trace, child)
        elif trace.calls[child] == 1 or not _is_leaf(layer):  # a shared activation marks no one place
            yield child


def _is_big_holder(trace: Trace, name: str) -> bool:
    leaves = [other for other in trace.order if _is_leaf(trace.layers[other])]
    share = sum(is_within(leaf, name) for leaf in leaves) / max(len(leaves), 1)
    layer, is_listed = trace.layers[name], name.rpartition(".")[2].isdigit()
    if isinstance(layer, nn.ModuleDict):  # a DenseNet block, whose members give only the channels that they add
        return False
    if share > _WRAPPER_SHARE and not is_listed:
        return True
    is_chain = isinstance(layer, nn.Sequential) and any(map(_mixes, layer.children()))
    is_one_step = all(map(_is_leaf, layer.children())) and sum(map(_mixes, layer.children())) == 1
    return share > 1 / MOST_BLOCKS and not is_one_step and (is_chain or any(map(_holds_blocks, layer.modules())))


def _holds_blocks(layer: nn.Module) -> bool:
    """A stack of blocks is a list of them, or several of one class side by side."""
    kinds = Counter(type(child) for child in layer.children() if not _is_leaf(child))
    return any(count > 1 or isinstance(layer, nn.ModuleList) for count in kinds.values())


def _block_ends(trace: Trace, parts: list[str], classifier: str | None) -> Iterator[str]:
    """A part with weights is a block. Bare layers make one from each Linear or convolution up to the next."""
    pending = False
    for part, following in zip(parts, [*parts[1:], None], strict=False):
        layer = trace.layers[part]
        if classifier is not None and is_within(classifier, part):
            return
        if isinstance(layer, nn.RNNBase) or (not _is_leaf(layer) and _mixes(layer)):
            pending = False
            yield part
            continue
        pending = pending or _mixes(layer)
        if pending and (following is None or _mixes(trace.layers[following])):
            pending = False
            # After a layer with weights, the activation may be a plain function, which only the next input shows.
            has_weights = any(True for _ in layer.parameters())
            yield f"{following}{INPUT}" if following and has_weights and _is_leaf(trace.layers[following]) else part


def _mixes(layer: nn.Module) -> bool:
    """Whether the layer has weights that mix channels: it is more than a lookup, a norm or an activation."""
    return any(
        isinstance(inner, _MIXING)
        or (not isinstance(inner, nn.Embedding) and any(p.ndim == 2 for p in inner.parameters(recurse=False)))
        for inner in layer.modules()
    )


def _is_leaf(layer: nn.Module) -> bool:
    return isinstance(layer, _MIXING) or not list(layer.children())
