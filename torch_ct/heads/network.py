"""A whole network as `refit_head`, `HeadGap` and `evaluate` see it: its task, its head, and that head's features."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch.distributed as dist
from torch import Tensor, nn

from torch_ct.driver.ranks import Ranks
from torch_ct.networks import task
from torch_ct.networks.cache import FeatureCache
from torch_ct.networks.calling import device_of, observing, unwrapped
from torch_ct.networks.features import Extracted, Extraction, hash_state
from torch_ct.networks.head import Head, HeadRun, Weights, name_of
from torch_ct.networks.head_view import HeadView
from torch_ct.networks.last_layer import CheckedReader, find_head, warn_unless_shown
from torch_ct.networks.next_token import NextTokens
from torch_ct.networks.note import note_labels, noted_classes, noted_ignore_index, noted_loss
from torch_ct.networks.output_check import check_output, check_rows_stand_alone
from torch_ct.networks.repeats import RepeatWatch, watched
from torch_ct.problem.parameters import refuse_sharded
from torch_ct.rows.batches import Batch, Batches, NoRowsError, Unpack
from torch_ct.rows.features import Features
from torch_ct.rows.options import YES_OR_NO_LOSSES, is_explicit, is_regression
from torch_ct.rows.samplers import starts_afresh
from torch_ct.rows.tokens import RowLayout


class HeadRows(NamedTuple):
    """This rank's rows, and what all ranks agree on. `view` is None on a rank that has no rows."""

    data: Extracted
    view: HeadView | None
    head: Head
    run: HeadRun
    loss: task.Loss
    classes: Any

    @property
    def arguments(self) -> tuple[Features, Any, Any]:
        """`(features, targets, groups)` for a fit. The features know how the model runs its head."""
        features, targets, groups = self.data.rows
        loaded = self.data.examples, self.data.example_count
        return replace(Features.parse(features), run=self.run, loaded=loaded), targets, groups


class Network:
    """A user's whole network, from which features are read and to which a head is written.

    Construction and the public methods are collectives, but for `layout`. A caller that `refits` writes the head.
    """

    def __init__(
        self,
        model: nn.Module,
        head: Any,
        loss: task.Loss | None,
        classes: Any,
        ignore_index: int | None,
        unpack: Unpack | None,
        ranks: Ranks,
        refits: bool = False,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module; got {type(model).__name__}")
        self.model, self._ranks = unwrapped(model), ranks
        self._loss, self._classes, self._unpack, self._refits = loss, classes, unpack, refits
        self.head_name = None if head is None else ranks.together(lambda: name_of(self.model, head))
        self._ignore_index = ignore_index

    @property
    def ignore_index(self) -> int | None:
        """The user's, or else that of the head's fit, or else the model's own."""
        ignored = self._ignore_index
        if ignored is not None and not is_explicit(ignored) and not self._refits:
            ignored = noted_ignore_index(self.model.get_submodule(self.head_name or ""), self._classes)
        return task.ignored_label(self.model, ignored)

    def batches(self, loader: Iterable[Any], infer_groups: bool = False) -> Batches:
        return self._ranks.together(lambda: Batches(loader, self._unpack, self._ranks, infer_groups))

    def layout(
        self, first: Batch, batches: Batches, shape: tuple[int, ...], class_axis: int, ignored: int | None = None
    ) -> RowLayout:
        """How the targets map to rows, for logits of the `shape` (*positions, outputs) in each example."""
        layout = RowLayout.infer(shape, class_axis, first.targets.shape, ignored, task.resizes_logits(self.model))
        layout = replace(layout, shifts=NextTokens(self.model, self.ignore_index).shifts)
        return layout.with_groups(first.targets, first.groups, batches.in_columns)

    def loss_and_classes(self, outputs: int, link: str, rows: Batch | Extracted | None) -> tuple[task.Loss, Any]:
        """The user's, or else the defaults for the `rows` of all ranks."""
        counted = np.zeros(0) if rows is None else task.counted_targets(rows.targets, rows.groups, self.ignore_index)
        loss, classes = self._loss, self._classes
        if loss is None:  # one rank's targets may look like classes, or like one-hot rows, where another's do not
            losses = self._ranks.gather(task.default_loss(self.model, outputs, counted, link))
            loss = next(loss for loss in ("mse", "logistic", "cross_entropy") if loss in losses)
        if classes is None and not is_regression(loss):
            labels = set().union(*self._ranks.gather(task.labels_in(counted)))
            noted = noted_classes(self.model.get_submodule(self.head_name or ""), outputs, labels, self._refits)
            classes = task.default_classes(self.model, outputs, labels, noted)
            are_classes = loss in YES_OR_NO_LOSSES or all(isinstance(label, str) for label in labels)
            if classes is None and outputs == 1 and are_classes and not self._refits:
                classes = task.guessed_pair(labels)
        return task.loss_on_logits(loss, link, outputs, device_of(self.model)), classes

    def check_first_batch(self, batches: Batches) -> None:
        """Raise now what `read` would raise at its first batch, if the loader can begin again without harm."""
        refuse_sharded(self.model, self.model.parameters())

        def check() -> None:
            if starts_afresh(batches.loader):
                with watched(self.model) as watch, closing(Extraction(batches)) as extraction:
                    self._study(extraction.first, batches, None, watch)

        self._ranks.together(lambda: self._unless_empty(check))

    def read(self, batches: Batches, cache: Any = None, name: str = "", known: HeadView | None = None) -> HeadRows:
        """One pass over the loader. The head is found on its first batch, unless it is `known` from other rows."""
        refuse_sharded(self.model, self.model.parameters())
        cache = None if cache is None else Path(cache, name)
        with self._leaders_statistics():
            own = self._ranks.together(lambda: self._unless_empty(lambda: self._collect(batches, cache, known)))
        data = view = form = None
        if own is not None:
            data, view, per_position = own
            form = view.head.names, per_position, data.features.dtype, view.run.dtype, view.link
        found = list(filter(None, self._ranks.gather(form)))
        if not found:
            raise NoRowsError
        if len(set(found)) > 1:
            raise ValueError(f"the ranks disagree on (head, labels per token, two dtypes, form of output): {found}")
        names, _, dtype, run_dtype, link = found[0]
        head = Head(self.model, names)
        loss, classes = self.loss_and_classes(head.outputs, link, data)
        if data is None:
            weight, nothing = head.read().weight, np.zeros(0, dtype=np.int64)
            features = weight.new_zeros(0, weight.shape[1], dtype=dtype, device=None if cache is None else "cpu")
            data = Extracted(features, nothing, nothing, nothing, 0, [])
        slack = max(self._ranks.gather(0.0 if view is None else view.run.slack))
        return HeadRows(data, view, head, head.run_in(run_dtype, slack), loss, classes)

    def witness(self, rows: HeadRows, weights: Weights) -> None:
        """Raise unless the model, as it now is, returns `weights` applied to these features."""
        with self._leaders_statistics(), observing(self.model, eagerly=True):
            self._ranks.together(lambda: None if rows.view is None else check_output(rows.view, weights, rows.data))

    def write(self, rows: HeadRows, fitted: nn.Linear, classes: np.ndarray | None) -> None:
        """Give the model the fitted weights and their labels. If its output does not follow, it gets its own back."""
        weights = Weights(fitted.weight, fitted.bias)
        with rows.head.holding(weights, keep=True):
            self.witness(rows, weights)
        for layer in rows.head.layers:
            note_labels(layer, classes, self._ignore_index, noted_loss(fitted))
        if classes is not None:
            task.rename_outputs(self.model, rows.head.outputs, classes.tolist())
        task.warn_if_adapter_lacks(self.model, rows.head.names[0])

    def _collect(
        self, batches: Batches, folder: Path | None, known: HeadView | None
    ) -> tuple[Extracted, HeadView, bool]:
        with watched(self.model) as watch, closing(Extraction(batches)) as extraction:
            reader, layout, *pending = self._study(extraction.first, batches, known, watch)

            def embed(inputs: Any, examples: int) -> Tensor:
                is_studied = pending and inputs is extraction.first.inputs
                return pending.pop() if is_studied else watch.run(reader, inputs, examples)

            if folder is not None and self._ranks.size > 1:
                folder /= f"rank-{dist.get_rank(self._ranks.group)}-of-{self._ranks.size}"
            cache = None if folder is None else FeatureCache(folder, hash_state(self.model, reader.view.head.layers))
            data = extraction.collect(embed, layout, cache)
            watch.check()
            extraction.padding.warn_if_it_matters(self.model, reader.view.features)
        return data, reader.view, layout.per_position

    def _study(
        self, batch: Batch, batches: Batches, known: HeadView | None, watch: RepeatWatch
    ) -> tuple[CheckedReader, RowLayout, Tensor]:
        """How to read the features and lay out the rows, and this batch's features."""
        view, probe = (known, None) if known else find_head(self.model, self.head_name, batch.inputs, batch.targets)
        if probe is not None:
            warn_unless_shown(view, "certificate")
        reader = CheckedReader(view, is_named=self.head_name is not None)
        features, view = watch.run(reader, batch.inputs, len(batch.targets)), reader.view
        if probe is not None:
            watch.check()
            check_rows_stand_alone(view, probe, batch.inputs, features)
        counted, outputs = task.counted_targets(batch.targets, batch.groups, self.ignore_index), view.head.outputs
        loss = task.default_loss(self.model, outputs, counted, view.link) if self._loss is None else self._loss
        ignored = None if is_regression(loss) else self.ignore_index
        return reader, self.layout(batch, batches, (*features.shape[1:-1], outputs), view.class_axis, ignored), features

    def _unless_empty(self, work: Callable[[], Any]) -> Any:
        """A rank may have no rows, since others may have some."""
        try:
            return work()
        except NoRowsError:
            if self._ranks.size == 1:
                raise
            return None

    @contextmanager
    def _leaders_statistics(self) -> Iterator[None]:
        """Lend every rank the leader's BatchNorm statistics. Under DDP they differ after each training step."""
        with ExitStack() as stack:
            for module in self.model.modules() if self._ranks.size > 1 else ():
                for name, own in list(module.named_buffers(recurse=False)):
                    if name in ("running_mean", "running_var"):
                        stack.callback(setattr, module, name, own)
                        setattr(module, name, self._ranks.broadcast(own.clone()))
            yield
