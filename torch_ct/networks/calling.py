"""Call a user's model on a batch's inputs, and find the tensor in what it returns."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_ct.problem import flags
from torch_ct.problem.isolation import undisturbed
from torch_ct.problem.signatures import signature_of
from torch_ct.rows.nested import describe, is_nested, leaves, to_device

LOGIT_KEYS = ("logits", "out")
_OUTPUT_KEYS = ("logits", "pooler_output", "out", "sentence_embedding")
_EMBEDDING_KEYS = ("image_embeds", "text_embeds", "audio_embeds")
_DICT = re.compile(r"(\w+\.)?dict", re.IGNORECASE)  # the start of an annotation, with or without its module
SHAPE_ERRORS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)  # from shapes that a model rejects


@contextmanager
def observing(model: nn.Module, eagerly: bool = False) -> Iterator[None]:
    """Borrow the model, as `undisturbed` does, to run it without gradients.

    Code that is already compiled ignores new hooks and would compile again for eval mode, unless it runs `eagerly`.
    """
    with undisturbed(model), torch.no_grad(), flags.eagerly() if eagerly else nullcontext():
        yield


def device_of(model: nn.Module) -> torch.device:
    """Where the model takes its inputs."""
    return next(chain(model.parameters(), model.buffers(), [torch.empty(0)])).device


def run_on_copy(model: nn.Module, inputs: Any) -> Any:
    """`run_model` on a copy of the inputs on the model's device, so that the batch can be used again."""
    if (sentences := sentences_in(model, inputs)) is not None:
        inputs = tokenized(model, sentences)
    return run_model(model, to_device(inputs, device_of(model), fresh=True))


def takes_sentences(model: nn.Module) -> bool:
    return any(kind.__name__ == "SentenceTransformer" for kind in type(model).__mro__)


def sentences_in(model: nn.Module, inputs: Any) -> list[Any] | None:
    """A SentenceTransformer's inputs as a list, from any container. None for other models, and for tokens."""
    if not takes_sentences(model):
        return None
    if isinstance(inputs, Mapping) and len(inputs) == 1:
        (inputs,) = inputs.values()
    if isinstance(inputs, torch.Tensor) or is_nested(inputs):
        return None
    is_array = isinstance(inputs, str) or hasattr(inputs, "__array__")  # as columns of pandas, polars and Arrow are
    return np.asarray(inputs, dtype=object).reshape(-1).tolist() if is_array else list(inputs)


def tokenized(model: Any, sentences: list[Any], with_prompt: bool = True) -> Any:
    """The input that a SentenceTransformer's `encode` makes of sentences."""
    prompt = model.prompts.get(model.default_prompt_name) if with_prompt else None
    if hasattr(model, "preprocess"):
        tokens = model.preprocess(sentences, prompt=prompt)
    else:  # older releases add the prompt in `encode` itself
        tokens = model.tokenize([prompt + sentence for sentence in sentences] if prompt else sentences)
        if prompt and "input_ids" in tokens:
            tokens["prompt_length"] = model.tokenize([prompt])["input_ids"].shape[-1] - 1
    return to_device(tokens, model.device)


def embedding_width(model: nn.Module) -> int | None:
    """The width to which a SentenceTransformer's `encode` cuts the embedding, if it does."""
    return getattr(model, "truncate_dim", None) if takes_sentences(model) else None


def call_model(model: nn.Module, inputs: Any) -> torch.Tensor:
    """The model's output tensor."""
    return output_tensor(run_model(model, inputs))


def run_model(model: nn.Module, inputs: Any) -> Any:
    """Whatever the model returns. A tuple or list of tensors is passed as arguments, and a dict as keywords.

    A model that does not know a dict's keys gets the dict's only entry, or else the dict itself.
    """
    if not isinstance(inputs, Mapping):
        return model(*inputs) if is_nested(inputs) else model(inputs)
    try:
        signature = signature_of(unwrapped(model).forward)
    except ValueError:  # TorchScript
        return model(*inputs.values()) if len(inputs) == 1 else model(**inputs)
    first = next(iter(signature.parameters.values()), None)
    if first is not None and not inputs.keys() & signature.parameters.keys():
        is_named = first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        wants_dict = is_named and (first.annotation is dict or _DICT.match(str(first.annotation)))
        if len(inputs) == 1 and not wants_dict:
            return model(*inputs.values())
        if is_named and first.default is first.empty:
            return model(dict(inputs))
    try:
        signature.bind(**inputs)
    except TypeError as error:
        raise TypeError(
            f"the model cannot take the inputs {list(inputs)} as keywords ({error}). "
            "Pass unpack=, a function from a batch to (inputs, targets, groups)."
        ) from None
    return model(**inputs)


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside any data-parallel and `torch.compile` wrappers."""
    if isinstance(model, (DistributedDataParallel, nn.DataParallel)):  # torch 2.9 cannot compile a union of types
        return unwrapped(model.module)
    inner = getattr(model, "_orig_mod", None)
    return unwrapped(inner) if isinstance(inner, nn.Module) else model


def output_tensor(output: Any) -> torch.Tensor:
    """The tensor in a model's output: the output itself, its first item, or a field such as `logits`."""
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if isinstance(output, torch.Tensor):
        return output
    if named := fields(output, _OUTPUT_KEYS):
        return named[0]
    if len(embeddings := fields(output, _EMBEDDING_KEYS)) == 1:
        return embeddings[0]
    raise TypeError(
        f"the model returned {describe(output)}; expected a tensor, a tuple that starts with one, or an object with "
        f"one of {_OUTPUT_KEYS + _EMBEDDING_KEYS}. Wrap the model in a module that returns the tensor, such as Readout."
    )


def returned_tensors(output: Any) -> list[torch.Tensor]:
    """The floating tensors in a model's output, with any that it calls its logits first."""
    named = fields(output, LOGIT_KEYS)[:1]
    rest = leaves(
        output if isinstance(output, torch.Tensor | tuple | list) else getattr(output, "__dict__", None) or output
    )
    others = [part for part in rest if isinstance(part, torch.Tensor) and all(part is not logits for logits in named)]
    return [part for part in named + others if part.is_floating_point()]


def holds_only_embeddings(output: Any) -> bool:
    embeddings = fields(output, ("last_hidden_state", "sentence_embedding", "image_embeds", "text_embeds"))
    return bool(embeddings) and not fields(output, LOGIT_KEYS)


def fields(output: Any, keys: tuple[str, ...]) -> list[torch.Tensor]:
    """The tensors that `output` holds under these keys or attributes."""
    values = (output.get(key) if isinstance(output, Mapping) else getattr(output, key, None) for key in keys)
    return [value for value in values if isinstance(value, torch.Tensor)]
