"""A name for the exact values of some tensors."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import torch

_CHECKSUM_BLOCK = 2**18  # words, for each of which the device hands the host one number
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def hash_tensors(tensors: Iterable[torch.Tensor]) -> str:
    """SHA-256 of each tensor's dtype, shape and bytes, in order."""
    digest = hashlib.sha256()
    for tensor in (part for whole in tensors for part in plain_parts(whole)):
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        flat = tensor.detach().cpu().reshape(-1)
        flat = flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)
        digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()


def checksum(tensor: torch.Tensor) -> tuple[object, ...]:
    """A name for a dense tensor's values that its own device computes. Two are equal by chance under once in 2³² times.

    Each block of words is multiplied by fixed random numbers and added up, modulo 2⁶⁴.
    """
    words = bits_of(tensor).reshape(-1)
    words = words.clone(memory_format=torch.contiguous_format).view(torch.int32) if words.itemsize == 8 else words
    factors = _checksum_factors(tensor.device)
    sums = [(block * factors[: len(block)]).sum() for block in words.split(_CHECKSUM_BLOCK)]
    return tensor.dtype, tensor.shape, tensor.device, *torch.stack(sums).tolist()


@cache
def _checksum_factors(device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).integers(-(2**63), 2**63, _CHECKSUM_BLOCK)).to(device)


def bits_of(tensor: torch.Tensor) -> torch.Tensor:
    """A dense tensor's elements as integers of their size. These are equal only if the bits are, NaN's included."""
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return real.detach().resolve_neg().view(_INTEGERS[real.element_size()])


def plain_parts(tensor: torch.Tensor) -> Iterator[torch.Tensor]:
    """The ordinary tensors that hold a tensor's values: itself, or the parts of a quantized or sparse one."""
    if hasattr(tensor, "__tensor_flatten__"):  # a wrapper, such as torchao's, around integers and their scales
        for name in tensor.__tensor_flatten__()[0]:
            yield from plain_parts(getattr(tensor, name))
    elif tensor.is_quantized:
        yield tensor.dequantize()
    elif tensor.layout != torch.strided:
        entries = tensor.detach().to_sparse_coo().coalesce()
        yield from (entries.indices(), entries.values())
    else:
        yield tensor
