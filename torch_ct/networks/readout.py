"""A frozen backbone, and one linear layer on the pooled outputs of several of its blocks."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_ct.networks import calling
from torch_ct.networks.observer import observe
from torch_ct.networks.readout_layers import Tap, Trace, automatic_taps, features_in, is_encoder_decoder, named_taps
from torch_ct.problem.signatures import signature_of
from torch_ct.rows.nested import is_nested, leaves, take_rows, to_device

_SAME = 1e-5  # two passes of one shape that differ only in masked tokens agree to within this, and mostly exactly
# The first of these that a call has is its mask. The value says whether a nonzero entry marks padding, by convention.
_MASKS = {
    "attention_mask": False, "src_key_padding_mask": True, "key_padding_mask": True, "padding_mask": True,
    "pad_mask": True, "attn_mask": False, "mask": False,
}  # fmt: skip
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


class Readout(nn.Module):
    """A frozen backbone, and one `nn.Linear` on the pooled outputs of several of its blocks.

    The output is linear in the head, so `refit_head` certifies it as it does a last layer, at the cost of the same
    forward pass. Call it as you would the backbone. It returns a rows x `num_outputs` tensor.

    Each block's output is averaged over its pixels, or over the tokens that the attention mask keeps. It is then
    divided by a fixed power of two, which brings it to about unit size on `example_inputs`.

    Args:
        backbone: A network, with or without a classifier of its own. It is not copied: its parameters are frozen in
            place, and it stays in eval mode whatever the mode of the `Readout`. Of an encoder-decoder, the encoder
            is read.
        example_inputs: A batch of the backbone's inputs, without targets: a tensor, a tuple of arguments, a dict of
            keywords, or sentences for a SentenceTransformer. A few real rows give the best scales.
        num_outputs: The number of classes, labels or regression targets.
        layers: "auto" takes up to six blocks, spread over the depth, and the backbone's own embedding. Or give names
            from `backbone.named_modules()`. "fc:input" is what enters `fc`, and "" is the backbone's output.

    Attributes:
        backbone: The frozen network.
        head: The `nn.Linear`, which holds the only trainable parameters.
        layers: The names of the layers that are read, in the order of the head's columns.

    Examples:
        >>> import torch, torch_ct
        >>> from torch import nn
        >>> backbone = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 8), nn.ReLU())
        >>> model = torch_ct.Readout(backbone, torch.randn(5, 4), num_outputs=3)
        >>> model.head
        Linear(in_features=24, out_features=3, bias=True)
        >>> model(torch.randn(7, 4)).shape
        torch.Size([7, 3])
    """

    backbone: nn.Module
    head: nn.Linear
    scale_exponents: Tensor
    _taps: list[Tap]

    def __init__(
        self,
        backbone: nn.Module,
        example_inputs: Tensor | Sequence[Any] | Mapping[str, Any],
        num_outputs: int,
        layers: str | Sequence[str] = "auto",
    ) -> None:
        super().__init__()
        _check_backbone(backbone)
        if not isinstance(num_outputs, Integral) or isinstance(num_outputs, bool) or num_outputs < 1:
            raise ValueError(f"num_outputs must be a positive integer; got {num_outputs!r}")
        names, self._version = _layer_names(layers), 2
        self.backbone = calling.unwrapped(backbone)
        example_inputs = calling.sentences_in(self.backbone, example_inputs) or example_inputs
        with torch.inference_mode(False), calling.observing(self.backbone):
            example = to_device(example_inputs, calling.device_of(self.backbone), fresh=True)
            trace = self._trace(example, _row_count(example))
            if names is None:
                self._taps = automatic_taps(trace, partial(self._follow_padding, take_rows(example, slice(2))))
            else:
                self._taps = named_taps(trace, names)
            if (width := calling.embedding_width(self.backbone)) is not None:
                self._taps = [tap if tap.name else replace(tap, width=min(width, tap.width)) for tap in self._taps]
            pooled = self._pool(self._taps, *_as_arguments(example))
        device, dtype = pooled[-1].device, pooled[-1].dtype
        # Whole exponents survive a cast to half precision, and the rounding noise that would invalidate a cache.
        exponents = list(map(_size_exponent, self.layers, pooled))
        self.register_buffer("scale_exponents", torch.tensor(exponents, device=device))
        self.head = nn.Linear(sum(tap.width for tap in self._taps), int(num_outputs), device=device, dtype=dtype)
        self.backbone.requires_grad_(False).eval()

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(tap.name for tap in self._taps)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.head(self.features(*args, **kwargs))

    def features(self, *args: Any, **kwargs: Any) -> Tensor:
        """What enters the head: each layer's pooled and scaled output, side by side.

        Args:
            *args, **kwargs: The backbone's inputs.
        """
        exponents = self.scale_exponents
        scaled = [
            block.to(exponents.device) / exponents[place].to(block.dtype).exp2()
            for place, block in enumerate(self._pool(self._taps, args, kwargs))
        ]
        features, weight = torch.cat(scaled, 1), getattr(self.head, "weight", None)  # the head may have been replaced
        return features.to(weight.dtype) if isinstance(weight, Tensor) else features

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.backbone.eval()
        return self

    def extra_repr(self) -> str:
        return f"layers={self.layers}"

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        """A head of version 1 was fitted without a SentenceTransformer's prompt and `truncate_dim`, and stays so."""
        self._version, weight = local_metadata.get("version", self._version), state_dict.get(f"{prefix}head.weight")
        self._calling._with_prompt = self._version > 1
        if self._version == 1 and weight is not None and calling.embedding_width(self.backbone) is not None:
            extra = weight.shape[1] - self.head.in_features
            self._taps = [tap if tap.name else replace(tap, width=tap.width + extra) for tap in self._taps]
            self.head.weight.data = self.head.weight.new_zeros(len(self.head.weight), sum(t.width for t in self._taps))
            self.head.in_features = self.head.weight.shape[1]
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def _pool(self, taps: list[Tap], args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
        args, kwargs = self._calling.arrange(self.backbone, args, kwargs)
        tokens = self._calling.tokens(args, kwargs)
        by_name = {tap.name: tap for tap in taps}
        pooled: dict[str, Tensor] = {}

        def read(name: str, value: Any) -> None:
            if (values := features_in(value)) is not None:  # copied at once, since the next layer may work in place
                pooled[name] = by_name[name].pool(self.backbone, values, tokens).clone()

        observe(self.backbone, list(by_name), read, partial(self._calling.call, self.backbone, args, kwargs))
        if missing := [name for name in by_name if name not in pooled]:
            raise ValueError(f"the backbone did not call the layers {missing} on these inputs, as on example_inputs")
        return [pooled[name] for name in by_name]

    def _follow_padding(self, inputs: Any, taps: list[Tap]) -> list[bool]:
        """Whether each tap changes with what the padding holds, as a mean over all the tokens does."""
        batches = [self._calling.with_padding(self.backbone, inputs, filler) for filler in (0, 1)]
        if batches[0] is None:
            return [False] * len(taps)
        first, second = (self._pool(taps, *_as_arguments(batch)) for batch in batches)
        return [bool((one - other).norm() > _SAME * one.norm()) for one, other in zip(first, second, strict=True)]

    def _trace(self, example: Any, rows: int, part: str = "") -> Trace:
        """Of the whole backbone, or of its encoder if the decoder cannot run without inputs of its own."""
        backbone: Any = self.backbone
        self._calling = own = Calling(backbone, example, part)

        def run(count: int) -> None:
            inputs = take_rows(example, torch.arange(count, device="cpu") % rows)
            own.call(backbone, *own.arrange(backbone, *_as_arguments(inputs)))

        try:
            return Trace(backbone, part, run)
        except Exception as error:
            has_encoder = not part and is_encoder_decoder(backbone) and hasattr(backbone, "get_encoder")
            encoder = backbone.get_encoder() if has_encoder else None
            if part := next((name for name, layer in backbone.named_modules() if layer is encoder), ""):
                return self._trace(example, rows, part)
            error.add_note(
                "Readout ran the backbone on rows of example_inputs, which must be a batch of inputs alone, without "
                "targets or groups, and with its rows along the first dimension."
            )
            raise


class Calling:
    """How a backbone, or the `part` of it that is run, takes its inputs, and what the entries of its mask mean."""

    _part, _with_prompt = "", False  # for pickles of 0.2.0, whose heads were fitted without a prompt

    def __init__(self, backbone: nn.Module, example_inputs: Any, part: str) -> None:
        self._part, self._with_prompt = part, True
        parameters = signature_of(backbone.get_submodule(part).forward).parameters
        self._positional = [name for name, parameter in parameters.items() if parameter.kind in _POSITIONAL]
        keys = list(example_inputs) if isinstance(example_inputs, Mapping) else []
        self._only_key = keys[0] if len(keys) == 1 else None
        self._numbers_positions = "position_ids" in parameters and hasattr(backbone, "config")
        self._marks_padding = dict(_MASKS)
        name, mask = self._find_mask(*self.arrange(backbone, *_as_arguments(example_inputs)))
        if mask is not None and name != "attention_mask":
            # A row that is all of one value cannot be all padding, so it shows what the value means.
            if (mask != 0).all(1).any():
                self._marks_padding[name] = False
            elif (mask == 0).all(1).any():
                self._marks_padding[name] = True

    def arrange(self, backbone: Any, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
        """The backbone's arguments, from those of the `Readout`. Dicts are copied, since a backbone may add to them."""
        only = args[0] if len(args) == 1 and not kwargs else None
        if (sentences := calling.sentences_in(backbone, kwargs if only is None else only)) is not None:
            return (), dict(calling.tokenized(backbone, sentences, self._with_prompt))
        if only is not None:
            if isinstance(only, Mapping):
                args, kwargs = (), dict(only)
            elif self._only_key is not None:  # a loader's dict of one tensor arrives as that tensor
                args, kwargs = (), {self._only_key: only}
        if self._numbers_positions:
            return (), _padded_on_the_right({**dict(zip(self._positional[: len(args)], args, strict=True)), **kwargs})
        return args, kwargs

    def call(self, backbone: nn.Module, args: Args, kwargs: Kwargs) -> Any:
        part = backbone.get_submodule(self._part)
        return part(*args, **kwargs) if args else calling.run_model(part, kwargs)

    def tokens(self, args: Args, kwargs: Kwargs) -> Tensor | None:
        """A boolean rows x tokens matrix that is False at padding, if the backbone's arguments hold a mask."""
        name, mask = self._find_mask(args, kwargs)
        if mask is None:
            return None
        return mask == 0 if self._marks_padding[name] else mask != 0

    def with_padding(self, backbone: nn.Module, inputs: Any, filler: int) -> Any:
        """A copy of a batch in which each row's last token is `filler`, and is masked. None if there is no mask."""
        inputs = to_device(inputs, calling.device_of(backbone), fresh=True)
        args, kwargs = _as_arguments(inputs)
        name, mask = self._find_mask(args, kwargs)
        if mask is None or mask.shape[1] < 2:
            return None
        mask[:, -1] = (-torch.inf if mask.is_floating_point() else 1) if self._marks_padding[name] else 0
        for part in leaves(inputs):
            if part is not mask and _is_per_token(part, mask):
                part[:, -1] = filler
                return inputs
        return None

    def _find_mask(self, args: Args, kwargs: Kwargs) -> tuple[str, Tensor | None]:
        named = {name: args[place] for place, name in enumerate(self._positional[: len(args)])} | dict(kwargs)
        for value in list(named.values()):
            if isinstance(value, Mapping):
                named.update(value)
        for name in _MASKS:
            mask = named.get(name)
            if isinstance(mask, Tensor) and mask.ndim == 2:
                return name, mask
        return "", None


def _padded_on_the_right(inputs: Kwargs) -> Kwargs:
    """Move each row's leading padding to its end. GPT-2 and BERT number positions from the first column."""
    mask, ids = inputs.get("attention_mask"), inputs.get("input_ids")
    if mask is None or ids is None or mask.ndim != 2 or mask.shape != ids.shape:
        return inputs
    rows, length = mask.shape
    leading = (mask != 0).int().argmax(1, keepdim=True)
    index = (
        torch.arange(rows, device=mask.device)[:, None],
        (torch.arange(length, device=mask.device) + leading) % length,
    )
    return {key: value[index] if _is_per_token(value, mask) else value for key, value in inputs.items()}


def _is_per_token(value: Any, mask: Tensor) -> bool:
    return isinstance(value, Tensor) and value.ndim in (2, 3) and value.shape[:2] == mask.shape


def _as_arguments(inputs: Any) -> tuple[Args, Kwargs]:
    """A batch's inputs as a call: a dict gives keywords, and a tuple or list that holds tensors gives arguments."""
    if isinstance(inputs, Mapping):
        return (), dict(inputs)
    return (tuple(inputs) if is_nested(inputs) else (inputs,)), {}


def _check_backbone(backbone: object) -> None:
    if not isinstance(backbone, nn.Module):
        raise TypeError(f"backbone must be an nn.Module; got {type(backbone).__name__}")
    if any(
        isinstance(part, torch.jit.ScriptModule) or hasattr(part, "range_constraints") for part in backbone.modules()
    ):
        raise TypeError("the blocks of a scripted or exported module cannot be read; pass the module it was made from")


def _layer_names(layers: str | Sequence[str]) -> list[str] | None:
    if isinstance(layers, str):
        return None if layers == "auto" else [layers]
    names = list(layers) if hasattr(layers, "__iter__") and not isinstance(layers, nn.Module) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"layers must be 'auto', or one or more names from backbone.named_modules(); got {layers!r}")
    return names


def _row_count(inputs: Any) -> int:
    for part in leaves(inputs):
        if (isinstance(part, list | tuple) or len(getattr(part, "shape", ())) > 0) and len(part):
            return len(part)
    raise ValueError(f"example_inputs must be a batch of at least one row; got {inputs!r}")


def _size_exponent(name: str, pooled: Tensor) -> int:
    """The power of two that is nearest to the features' root mean square."""
    size = pooled.cpu().double().square().mean().sqrt()
    if not size.isfinite():
        raise ValueError(f"layer {name!r} gives NaN or inf on example_inputs")
    return int(size.log2().round()) if size > 0 else 0
