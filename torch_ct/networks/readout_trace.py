"""What a backbone's layers do on an example: their order, and where their tensors keep rows and channels."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_ct.networks.readout_taps import INPUT, Reader, Tap, features_in, run_reading

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_CHANNELS_FIRST = (*CONVOLUTIONS, nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.GroupNorm)
_CHANNELS_LAST = (nn.Linear, nn.LayerNorm, nn.Embedding)
_MIXING = (*CONVOLUTIONS, nn.Linear, nn.RNNBase, nn.Embedding)
_ROW_COUNTS = (2, 3)  # the dimension that changes from one to the other counts the rows


class Trace:
    """Two passes on a few rows. `run(rows)` must call the backbone on that many, and return its output.

    `order` has the name of each layer that ran, once for each call, in the order in which the calls ended.
    """

    def __init__(self, backbone: nn.Module, run: Callable[[int], Any]) -> None:
        self.layers = dict(backbone.named_modules())
        self.order: list[str] = []
        self._shapes: list[dict[str, tuple[int, ...]]] = []
        self._tensors: dict[str, tuple[Tensor, int]] = {}  # each with the count of changes made to it in place
        for rows in _ROW_COUNTS:
            self.order.clear()
            self._shapes.append({})
            readers: dict[str, Reader] = {}
            for name in self.layers:
                readers[name + INPUT] = partial(self._note, name + INPUT)
                readers[name] = partial(self._note, name)
            run_reading(backbone, readers, partial(run, rows))
        self.calls = Counter(self.order)

    def tap(self, name: str) -> Tap | None:
        """None if no floating-point tensor with an entry for each row passed there."""
        few, more = (shapes.get(name, ()) for shapes in self._shapes)
        row_dims = [dim for dim, sizes in enumerate(zip(few, more, strict=False)) if sizes == _ROW_COUNTS]
        if len(few) < 2 or len(few) != len(more) or len(row_dims) != 1:
            return None
        if row_dims[0] == 0 and len(few) > 2 and self._has_channels_first(name, few):
            return Tap(name, 0, 1, few[1])
        return None if row_dims[0] == len(few) - 1 else Tap(name, row_dims[0], len(few) - 1, few[-1])

    def is_returned(self, name: str) -> bool:
        """Whether the backbone returns this layer's output as it is, apart from its shape."""
        if "" not in self._tensors or name not in self._tensors:
            return False
        (output, changes), (own, own_changes) = self._tensors[""], self._tensors[name]
        return _base(output) is _base(own) and changes == own_changes

    def _note(self, name: str, value: Any) -> None:
        if not name.endswith(INPUT):
            self.order.append(name)
        features = features_in(value)
        if features is not None:
            self._shapes[-1][name] = _shape(features)
            self._tensors[name] = features, features._version

    def _has_channels_first(self, name: str, shape: tuple[int, ...]) -> bool:
        """A stock layer that makes or takes this very tensor settles the question."""
        for other, (tensor, _) in self._tensors.items():
            if tensor is self._tensors[name][0]:
                layer = self.layers[other.removesuffix(INPUT)]
                for kind in _CHANNELS_FIRST + _CHANNELS_LAST:
                    if isinstance(layer, kind) and type(layer).forward is kind.forward and _width(layer) is not None:
                        return kind in _CHANNELS_FIRST
        return self._looks_channels_first(name, shape)

    def _looks_channels_first(self, name: str, shape: tuple[int, ...]) -> bool:
        """Put it to a vote, as each sign alone can mislead: a ConvNeXt block ends in a Linear, and sizes coincide."""
        layer_name = name.removesuffix(INPUT)
        layer = self.layers[layer_name]
        end = self.order.index(layer_name)
        outside = [other for other in self.order[:end] if not is_within(other, layer_name)]
        earlier = [self.layers[other] for other in (outside if name.endswith(INPUT) else self.order[: end + 1])]
        widths = [width for width in map(_width, earlier) if width is not None]
        inner = [] if name.endswith(INPUT) else list(layer.modules())
        kinds = [other for other in [*inner, *reversed(earlier)] if isinstance(other, _MIXING)]
        votes = 1 if (isinstance(kinds[0], CONVOLUTIONS) if kinds else len(shape) > 3) else -1
        if widths:  # the last layer with weights gave this many channels
            votes += 2 * ((shape[1] == widths[-1]) - (shape[-1] == widths[-1]))
        if len(shape) > 3:  # images are mostly square
            votes += 2 * ((shape[-2] == shape[-1]) - (shape[-3] == shape[-2]))
        return votes > 0


def is_within(name: str, parent: str) -> bool:
    return not parent or name == parent or name.startswith(f"{parent}.")


def _base(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def _shape(features: Tensor) -> tuple[int, ...]:
    if features.is_nested:
        return features.size(0), *features.unbind()[0].shape
    return tuple(features.shape)


def _width(layer: nn.Module) -> int | None:
    if isinstance(layer, nn.LayerNorm):
        return layer.normalized_shape[0] if len(layer.normalized_shape) == 1 else None
    for attribute in ("out_channels", "out_features", "num_features", "num_channels", "embedding_dim"):
        if isinstance(width := vars(layer).get(attribute), int) and not list(layer.children()):
            return width
    return None
