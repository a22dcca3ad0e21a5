"""A result in a file of its own, with a version and a checksum, which `torch.load(weights_only=True)` reads.

Numbers, text, lists and tensors stand for themselves. Any other value becomes `{tag: its parts}`. An object's parts are
what pickle would keep, so its attributes' names belong to the format, and `torch_ct/pickles.py` upgrades both alike.
"""

import hashlib
import importlib
import io
import json
import os
import sys
from collections.abc import Callable, Mapping
from datetime import timezone
from enum import Enum
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.heads.files import replace_file
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.warn import warn

FORMAT, FORMAT_VERSION = "torch_ct.HeadFit", 1
File = str | os.PathLike[str] | IO[bytes]


def _clock(time: Any) -> list[Any]:
    zone = None if time.utcoffset() is None else timezone(time.utcoffset())
    return [time.hour, time.minute, time.second, time.microsecond, zone]


# The types of labels, each with the arguments from which its constructor builds it again. A file can call no others.
_ARGUMENTS: dict[str, Callable[[Any], list[Any]]] = {
    "builtins.bytes": lambda label: [list(label)],
    "builtins.frozenset": lambda label: [list(label)],
    "datetime.date": lambda label: [label.year, label.month, label.day],
    "datetime.datetime": lambda label: [label.year, label.month, label.day, *_clock(label)],
    "datetime.time": _clock,
    "datetime.timedelta": lambda label: [label.days, label.seconds, label.microseconds],
    "datetime.timezone": lambda zone: [zone.utcoffset(None)],
    "pandas.Interval": lambda label: [label.left, label.right, label.closed],
    "pandas.Period": lambda label: [label.start_time, label.freqstr],
} | dict.fromkeys(
    ["builtins.complex", "decimal.Decimal", "fractions.Fraction", "pandas.Timedelta", "pandas.Timestamp", "uuid.UUID"],
    lambda label: [str(label)],
)


def write(result: Any, file: File, classes: Mapping[str, type]) -> None:
    """`classes` are those that the result may hold, by their tags in the file."""
    content, buffer = encode(result, {kind: tag for tag, kind in classes.items()}), io.BytesIO()
    torch.save({"format": FORMAT, "format_version": FORMAT_VERSION, "fit": content, "sha256": _hash(content)}, buffer)
    if isinstance(file, str | os.PathLike):
        replace_file(Path(os.path.realpath(file)), buffer.getvalue())
    else:
        file.write(buffer.getvalue())


def read(file: File, classes: Mapping[str, type]) -> Any:
    data = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    foreign = (
        f"{file} is damaged, or was not written by fit.save. A fit that was pickled opens with pickle.load, or with "
        "torch.load(weights_only=False)."
    )
    try:
        record = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        name, version = record["format"], record["format_version"]
        is_whole = version != FORMAT_VERSION or record["sha256"] == _hash(record["fit"])
    except Exception as error:  # torch has no one error for bytes that it cannot read
        raise ValueError(foreign) from error
    if name != FORMAT:
        raise ValueError(foreign)
    if version != FORMAT_VERSION:
        raise ValueError(f"{file} has format_version {version!r}; this torch_ct reads {FORMAT_VERSION}. Upgrade it.")
    if not is_whole:
        raise ValueError(f"{file} is damaged: what it holds does not match its checksum")
    return decode(record["fit"], classes)


def _hash(content: Any) -> str:
    """torch.load checks nothing, so a flipped bit would be read as another number."""
    return hashlib.sha256(json.dumps(content, default=lambda tensor: hash_tensors([tensor])).encode()).hexdigest()


def encode(value: Any, tags: Mapping[type, str]) -> Any:
    """The value as numbers, text, lists, dicts and tensors. `tags` names the classes that it may hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, list):
        return [encode(item, tags) for item in value]
    tag, parts = _parts(value, tags)
    return {tag: encode(parts, tags)}


def _parts(value: Any, tags: Mapping[type, str]) -> tuple[str, Any]:
    if (kind := type(value)) in tags:
        return tags[kind], value.value if isinstance(value, Enum) else value.__getstate__()
    if isinstance(value, Enum):
        return "enum", [kind.__module__, kind.__qualname__, value.value]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, Mapping):
        return "dict", [list(pair) for pair in value.items()]
    if isinstance(value, np.ndarray):
        items = torch.from_numpy(value.copy()) if value.dtype.kind in "biuf" else value.ravel().tolist()
        return "array", [items, value.dtype.str, list(value.shape)]
    if isinstance(value, nn.Linear):
        return "linear", [value.weight, value.bias]
    if (name := f"{kind.__module__.partition('.')[0]}.{kind.__name__}") in _ARGUMENTS:
        return name, _ARGUMENTS[name](value)
    raise TypeError(
        f"{value!r} cannot be saved without pickle, as it is a {name}. Name groups, classes and columns by numbers, "
        "text, dates, enums or tuples of them, or pickle the fit."
    )


def decode(value: Any, classes: Mapping[str, type]) -> Any:
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    parts = decode(parts, classes)
    if tag in classes:
        return _restored(classes[tag], parts)
    if tag in _ARGUMENTS:
        module, name = tag.split(".")
        return getattr(importlib.import_module(module), name)(*parts)
    if tag not in _BUILDERS:
        raise ValueError(f"the file holds a {tag!r}, which only a newer torch_ct can read. Upgrade it.")
    return _BUILDERS[tag](parts)


def _restored(kind: type, state: Any) -> Any:
    if issubclass(kind, Enum):
        return kind(state)
    value: Any = object.__new__(kind)
    getattr(value, "__setstate__", vars(value).update)(state)
    return value


def _member(parts: list[Any]) -> Any:
    """The user's enum is looked for among the modules that are loaded: a file imports nothing."""
    module, name, value = parts
    kind: Any = sys.modules.get(module)
    for part in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(part)
    if isinstance(kind, type) and issubclass(kind, Enum):
        return kind(value)
    warn(f"the labels of the enum {module}.{name} are read as their values. To keep them, import it before the load.")
    return value


def _array(parts: list[Any]) -> np.ndarray:
    items, dtype, shape = parts
    return items.numpy() if isinstance(items, Tensor) else np.fromiter(items, dtype).reshape(shape)


def _linear(parts: list[Any]) -> nn.Linear:
    weight, bias = parts
    head = nn.Linear(weight.shape[1], len(weight), bias is not None, device="meta")  # draws no random numbers
    head.weight, head.bias = nn.Parameter(weight), None if bias is None else nn.Parameter(bias)  # type: ignore[assignment]
    return head


_BUILDERS: dict[str, Callable[[list[Any]], Any]] = {
    "tuple": tuple, "dict": dict, "enum": _member, "array": _array, "linear": _linear,
}  # fmt: skip
