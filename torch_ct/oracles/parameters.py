"""A list of tensors as one flat float64 vector."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def float64_device(device: torch.device) -> torch.device:
    """Where float64 work is done: on `device`, unless it has no float64."""
    return torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device


class Parameters:
    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = list(tensors)
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.dtypes = [tensor.dtype for tensor in self.tensors]
        self.home = self.tensors[0].device
        self.device = float64_device(self.home)

    def are(self, tensors: Sequence[Tensor]) -> bool:
        """Whether these are the same tensors, with the dtypes, sizes and device that they had."""
        layout = list(zip(map(id, self.tensors), self.dtypes, self.sizes, strict=True))
        return [(id(tensor), tensor.dtype, tensor.numel()) for tensor in tensors] == layout and tensors[
            0
        ].device == self.home

    def flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        """One tensor per parameter, or None for zeros, as a new vector."""
        flat = [
            torch.zeros(size, dtype=torch.float64, device=self.device)
            if part is None
            else part.detach().to_dense().to(self.device).double().reshape(-1)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(flat)

    def read(self) -> Tensor:
        return self.flatten(self.tensors)

    def write(self, x: Tensor) -> None:
        for tensor, part in zip(self.tensors, self.as_stored(x), strict=True):
            tensor.detach().copy_(part)

    def split(self, x: Tensor) -> list[Tensor]:
        return [part.view(tensor.shape) for part, tensor in zip(x.split(self.sizes), self.tensors, strict=True)]

    def as_stored(self, x: Tensor) -> list[Tensor]:
        """New tensors with the parameters' shapes, dtypes and devices."""
        pairs = zip(self.split(x), self.tensors, strict=True)
        return [part.to(tensor.dtype, copy=True).to(tensor.device) for part, tensor in pairs]

    def round(self, x: Tensor) -> Tensor:
        if all(dtype == torch.float64 for dtype in self.dtypes):
            return x
        return torch.cat(
            [part.to(dtype).double() for part, dtype in zip(x.split(self.sizes), self.dtypes, strict=True)]
        )

    @contextmanager
    def holding(self, x: Tensor) -> Iterator[None]:
        """Point the parameters at a copy of x. Their own storage never holds a trial point."""
        own = [tensor.data for tensor in self.tensors]
        try:
            for tensor, part in zip(self.tensors, self.as_stored(x), strict=True):
                tensor.data = part
            yield
        finally:
            for tensor, data in zip(self.tensors, own, strict=True):
                tensor.data = data
