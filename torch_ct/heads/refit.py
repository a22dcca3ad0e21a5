"""Refit the last layer of a whole model, in place."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from torch_ct.heads.fit import HeadFit, fit_head
from torch_ct.networks.batches import Unpack, read_batches, to_device, unwrapped
from torch_ct.networks.cache import FeatureCache
from torch_ct.networks.features import NoRowsError, Rows, collect_rows, device_of, hash_state, keeps_order, observing
from torch_ct.networks.last_layer import check_head, find_head, head_features
from torch_ct.oracles.distributed.ranks import Ranks

Loss = str | Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def refit_head(
    model: nn.Module,
    loader: Iterable[Any],
    weight_decay: float | Sequence[float] = 1e-4,
    *,
    head: nn.Linear | str | None = None,
    loss: Loss | None = None,
    classes: Any = None,
    anchor: bool | nn.Linear | None = False,
    validation: Iterable[Any] | None = None,
    unpack: Unpack | None = None,
    cache: str | os.PathLike[str] | None = None,
    process_group: Any = None,
    **options: Any,
) -> HeadFit:
    """Give the model's last linear layer the weights with the lowest worst-group loss, and return the `HeadFit`.

    The features are extracted once, as by `extract_features`. Only the values of the head's weight and bias change.
    The certificate covers the head on those features; `fit.head` is a copy of it.

    Args:
        model: A classifier or regressor, which may be wrapped in DDP.
        loader: The training rows, each once, in any form that `extract_features` takes.
        weight_decay: As in `fit_head`. With `validation`, it may be a sequence of candidates.
        head: The layer, or its name. The default is the `nn.Linear` whose output the model returns, as it is or
            through a softmax, log-softmax or sigmoid. The loss always applies to the layer's own output.
        loss: As in `fit_head`. The default is "cross_entropy", or "logistic" for a head with one output.
        classes: The label of each output. The default is 0, 1, 2, ..., whichever of them occur in the data.
        anchor: True decays toward the head's present weights, and an `nn.Linear` toward its own. False, toward zero.
        validation: A loader on which `weight_decay` is chosen by worst-group accuracy.
        unpack: A function from a batch to `(inputs, targets, groups)`.
        cache: A folder for the features, as in `extract_features`. A new head does not invalidate it.
        process_group: Each rank passes a loader over its own rows, and all get the same head. The features are
            computed with rank 0's BatchNorm statistics.
        **options: The other keywords of `fit_head`, such as `adjustment`, `standardize`, `tol` and `writer`.
            `sample_weight` follows the loader's order, so that loader must not shuffle.
    """
    ranks = Ranks(process_group)
    ranks.together(lambda: _check_options(options, loader, cache))
    loader, probe = tee(loader) if isinstance(loader, Iterator) else (loader, loader)
    layer = LastLayer(model, probe, head, unpack, ranks)
    del probe  # or `tee` would keep every batch for it
    rows = layer.read(loader, None if cache is None else Path(cache, "train"))
    held_out = (
        None if validation is None else layer.read(validation, None if cache is None else Path(cache, "validation"))
    )
    loss, classes = layer.task(loss, classes, rows)
    fit = fit_head(
        *rows,
        loss=loss,
        weight_decay=weight_decay,
        bias=layer.head.bias is not None,
        anchor=(layer.head if anchor else None) if isinstance(anchor, bool) else anchor,
        classes=classes,
        dtype=layer.head.weight.dtype,
        validation=held_out,
        process_group=process_group,
        **options,
    )
    layer.check_outputs(fit, loss)
    with torch.no_grad():
        for name, value in fit.head.named_parameters():
            getattr(layer.head, name).copy_(value)
    return fit


class LastLayer:
    """A model's head, and its features for any loader. Every method but `check_outputs` is a collective."""

    def __init__(
        self, model: nn.Module, loader: Iterable[Any], head: nn.Linear | str | None, unpack: Unpack | None, ranks: Ranks
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module; got {type(model).__name__}")
        self._model, self._unpack, self._ranks = unwrapped(model), unpack, ranks
        if head is None:
            found = [name for name in ranks.gather(ranks.together(lambda: self._find(loader))) if name is not None]
            if not found:
                raise NoRowsError
            head = found[0]
        self.head = ranks.together(
            lambda: check_head(self._model, self._named(head) if isinstance(head, str) else head)
        )

    def read(self, loader: Iterable[Any], cache: Path | None = None) -> Rows:
        """This rank's features, targets and groups. It may have none, if another rank has some."""
        with self._leaders_statistics():
            rows = self._ranks.together(lambda: self._collect(loader, cache))
        dtypes = [dtype for dtype in self._ranks.gather(None if rows is None else rows[0].dtype) if dtype is not None]
        if not dtypes:
            raise NoRowsError
        nothing, device = torch.zeros(0, dtype=torch.int64), self.head.weight.device if cache is None else "cpu"
        return rows or (torch.zeros(0, self.head.in_features, dtype=dtypes[0], device=device), nothing, nothing)

    def task(self, loss: Loss | None, classes: Any, rows: Rows) -> tuple[Loss, Any]:
        """The loss and the classes, with defaults under which each output keeps its meaning."""
        outputs, targets = self.head.out_features, rows[1]
        if loss is None:
            loss = "logistic" if outputs == 1 else "cross_entropy"
        are_labels = isinstance(targets, np.ndarray) or (targets.ndim == 1 and not targets.is_floating_point())
        are_labels = all(self._ranks.gather(are_labels))
        if classes is None and (loss == "cross_entropy" or (callable(loss) and are_labels)) and outputs > 1:
            classes = range(outputs)
        return loss, classes

    def check_outputs(self, fit: HeadFit, loss: Loss) -> None:
        if fit.head.out_features != self.head.out_features:
            raise ValueError(
                f"the model's head has {self.head.out_features} outputs, but these targets and classes with "
                f"loss={loss!r} need {fit.head.out_features}. Choose another loss, or give the model a new head."
            )

    def _find(self, loader: Iterable[Any]) -> str | None:
        with observing(self._model, loader):
            for inputs, _, _ in read_batches(loader, self._unpack):
                return find_head(self._model, to_device(inputs, device_of(self._model)))
        return None

    def _named(self, name: str) -> nn.Module:
        modules = dict(self._model.named_modules(remove_duplicate=False))
        if name not in modules:
            linear = [key for key, module in modules.items() if isinstance(module, nn.Linear)]
            raise ValueError(f"head={name!r} is not a layer of the model, whose last linear layers are {linear[-5:]}")
        return modules[name]

    @contextmanager
    def _leaders_statistics(self) -> Iterator[None]:
        """Lend every rank the leader's BatchNorm statistics. Under DDP they differ after each training step."""
        with ExitStack() as stack:
            for module in self._model.modules() if self._ranks.size > 1 else ():
                for name, own in list(module.named_buffers(recurse=False)):
                    if name in ("running_mean", "running_var"):
                        stack.callback(setattr, module, name, own)
                        setattr(module, name, self._ranks.broadcast(own.clone()))
            yield

    def _collect(self, loader: Iterable[Any], folder: Path | None) -> Rows | None:
        if folder is not None and self._ranks.size > 1:
            folder /= f"rank-{dist.get_rank(self._team.group)}-of-{self._team.size}"
        cache = None if folder is None else FeatureCache(folder, hash_state(self._model, without=self.head))
        try:
            return collect_rows(
                self._model, partial(head_features, self._model, self.head), loader, self._unpack, cache
            )
        except NoRowsError:
            return None


def _check_options(options: dict[str, Any], loader: Iterable[Any], cache: object) -> None:
    """Catch, before the backbone runs, what `fit_head` would refuse only afterwards or could not know."""
    known = inspect.signature(fit_head).parameters.keys() - {"features", "targets", "groups", "bias", "dtype"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"refit_head has no option {unknown[0]!r}; it takes {sorted(known)}")
    if options.get("sample_weight") is not None and (cache is not None or not keeps_order(loader)):
        raise ValueError(
            "sample_weight follows the order of the rows, which a sampler, shuffle=True or cache= may change. "
            "Pass a loader that reads in order, without cache=, or use extract_features and fit_head."
        )
