"""A copy on the host of what training changes in a model."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torch_ct.driver.ranks import Ranks
from torch_ct.problem.hashing import checksum, plain_parts

Snapshot = dict[str, Tensor]


class Trained:
    """The tensors of a model that training may change.

    The buffers of a model, and the parameters that have been trainable at any time. Frozen ones are not copied.
    """

    def __init__(self, model: nn.Module, always: list[Tensor]) -> None:
        self._model, ids = model, set(map(id, always))
        self._frozen = {name: p for name, p in model.named_parameters() if not p.requires_grad and id(p) not in ids}
        self._marks = _marks(self._frozen)

    def copy(self) -> Snapshot:
        return {name: _on_host(tensor) for name, tensor in self._tensors().items() if name not in self._frozen}

    def thawed(self) -> Snapshot:
        """Copies of the parameters that were unfrozen since the last call. Earlier snapshots need them from now on."""
        names = [name for name, parameter in self._frozen.items() if parameter.requires_grad]
        return {name: _on_host(self._frozen.pop(name)) for name in names}

    def moved_while_frozen(self) -> list[str]:
        """The frozen parameters that have changed since the last call, as in a moving average. They count as thawed."""
        before, self._marks = self._marks, _marks(self._frozen)
        names = [name for name, mark in self._marks.items() if before.get(name, mark) != mark]
        for name in names:
            del self._frozen[name]
        return names

    def marks(self) -> dict[str, object]:
        """A name for the values of all parameters, by which to tell later whether they have been changed."""
        return _marks(dict(self._model.named_parameters()))

    def resume(self, snapshot: Mapping[str, Tensor]) -> None:
        """Count all in the snapshot as trained. The others may yet be loaded, so that is no change."""
        self._frozen, self._marks = {name: p for name, p in self._frozen.items() if name not in snapshot}, {}

    def is_finite(self) -> bool:
        """A buffer may hold infinities on purpose, as a mask does."""
        trained = (p for name, p in self._model.named_parameters() if name not in self._frozen)
        return all(p.isfinite().all() for p in trained) and not any(b.isnan().any() for b in self._model.buffers())

    def check(self, snapshot: Mapping[str, Tensor]) -> None:
        """Raise unless the snapshot is of a model like this one."""
        tensors = dict(self._model.named_parameters())
        wrong = [name for name in snapshot if name not in self._tensors()]
        wrong += [name for name, p in tensors.items() if name in snapshot and snapshot[name].shape != p.shape]
        wrong += [name for name in tensors if name not in snapshot and name not in self._frozen]
        if wrong:
            raise ValueError(f"the state is of another model, or of other trained layers: they differ in {wrong[:5]}")

    def restore(self, snapshot: Mapping[str, Tensor], ranks: Ranks) -> None:
        """Give every rank the leader's snapshot, since BatchNorm's statistics differ between ranks. A collective."""
        tensors = self._tensors()
        for name, saved in snapshot.items():
            if (tensor := tensors.get(name)) is None:
                continue
            saved = ranks.broadcast(saved.clone()) if ranks.size > 1 else saved
            with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                if tensor.shape == saved.shape:
                    tensor.copy_(saved)
                else:  # a buffer that grows, such as a queue
                    tensor.data = saved.to(tensor.device, copy=True)
        torch.clear_autocast_cache()

    def _tensors(self) -> dict[str, Tensor]:
        return dict(self._model.named_parameters()) | dict(self._model.named_buffers())


def _marks(tensors: Mapping[str, Tensor]) -> dict[str, object]:
    """Checksums that are the same on every device."""
    return {
        name: [checksum(part)[3:] for part in plain_parts(tensor)]
        for name, tensor in tensors.items()
        if not tensor.is_meta and not nn.parameter.is_lazy(tensor)
    }


def _on_host(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.detach().to("cpu", copy=True)
