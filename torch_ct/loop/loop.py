"""The training loop for whole networks."""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.lr_scheduler import LRScheduler
from tqdm import tqdm

from torch_ct.driver.board import check_writer, write_scalars
from torch_ct.driver.interrupts import deferred_ctrl_c
from torch_ct.driver.ranks import Ranks
from torch_ct.heads.fit import check_options
from torch_ct.heads.stored import decode, encode
from torch_ct.loop import scoring, untrained
from torch_ct.loop.balance import UNKNOWN, Balance
from torch_ct.loop.history import FLATTERED, Epoch, History
from torch_ct.loop.last_layer import fit_last_layer
from torch_ct.loop.randomness import generator_states, set_generator_states
from torch_ct.loop.result import LoopResult
from torch_ct.loop.schedule import Schedule
from torch_ct.loop.snapshot import Snapshot, Trained
from torch_ct.loop.steps import Steps, check_count
from torch_ct.loop.survey import Survey
from torch_ct.loop.task import Task
from torch_ct.networks.head import Head, UnfitHeadError
from torch_ct.networks.head_view import HeadView
from torch_ct.networks.task import Loss
from torch_ct.online.pooling import warn_if_apart
from torch_ct.problem.arguments import Array, Table, Writer
from torch_ct.problem.parameters import refuse_sharded
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batches, NoRowsError, Unpack
from torch_ct.rows.labels import in_order
from torch_ct.rows.nested import to_device
from torch_ct.rows.options import KINKED_LOSSES, USUAL_IGNORE_INDEX
from torch_ct.rows.samplers import set_epoch
from torch_ct.tuning.rounds import FEWEST_ROWS, Setting

FORMAT, FORMAT_VERSION = "torch_ct.GroupDROLoop", 1


class GroupDROLoop:
    """A training loop that makes a whole network good on its worst group, and ends in a certified last layer.

    Your optimizer trains on your batches, with the loss weighted so that all groups count equally. After each epoch, a
    head is tuned on the validation rows to score the features. At the end the model gets its best epoch back, and a
    tuned last layer. Call `fit`, or put `loss`, `end_epoch` and `finish` in a loop of your own.

    Construction checks the head and the labels, and scores the untrained model as epoch 0. So build the loop once the
    model has its first weights and is on its device.

    Args:
        model: Any model that `refit_head` takes. It may be compiled or wrapped in DDP, but not sharded.
        loader: The training batches, in any form that `refit_head` takes. They may be shuffled, augmented, sampled or
            streamed. It may be None if you do not call `fit`.
        validation: Batches that the network is not trained on. They are read at every epoch.
        head: The last layer or its name, as in `refit_head`. With False, no head is tuned or certified, and the epoch
            is chosen by the worst group's validation loss.
        loss: As in `refit_head`. The head is fitted with it, and `fit` trains with it.
        classes, ignore_index, unpack: As in `refit_head`.
        tol: The gap to which the last layer is certified.
        writer: A TensorBoard `SummaryWriter`, which gets each epoch's figures and the last layer's certificate.
        verbose: Print a line for each epoch.
        process_group: Each rank passes loaders over its own rows, and makes every call. The default is that of a
            model in DDP.

    Attributes:
        history: The figures of the untrained model and of each epoch so far.

    Examples:
        >>> import torch, torch_ct
        >>> from torch import nn
        >>> X = torch.randn(400, 4)
        >>> batches = [(x, (x[:, 0] * x[:, 1] > 0).long(), x[:, 2] > 0.5) for x in X.split(50)]
        >>> model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> loop = torch_ct.GroupDROLoop(model, batches[:6], batches[6:], verbose=False)
        >>> result = loop.fit(torch.optim.AdamW(model.parameters(), lr=0.03), epochs=3)
        >>> len(result.history), result.certificate.certified
        (4, True)
    """

    def __init__(
        self,
        model: nn.Module,
        loader: Iterable[Any] | None,
        validation: Iterable[Any],
        *,
        head: nn.Module | str | Literal[False] | None = None,
        loss: Loss | None = None,
        classes: Array | None = None,
        ignore_index: int | None = USUAL_IGNORE_INDEX,
        unpack: Unpack | None = None,
        tol: float = 1e-6,
        writer: Writer | None = None,
        verbose: bool = True,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module; got {type(model).__name__}")
        if validation is None or isinstance(validation, Iterator):
            raise TypeError("validation is read at every epoch, so it must be a DataLoader or a list of batches")
        if loss in KINKED_LOSSES:
            raise ValueError(
                f"loss={loss!r} is not supported in GroupDROLoop, which tunes the last layer. Pass the loss as a "
                "function with head=False, and afterwards call refit_head with its name."
            )
        check_options(loss=loss or "cross_entropy", ignore_index=ignore_index, tol=tol)
        refuse_sharded(model, model.parameters())
        wrapper = _ddp_in(model)
        self._ranks = ranks = Ranks(wrapper.process_group if process_group is None and wrapper else process_group)
        self._may_lack_group = ranks.group is None
        self._writer, self._verbose, self._tol = writer if ranks.leads else None, verbose and ranks.leads, tol
        ranks.together(lambda: None if self._writer is None else check_writer(self._writer))

        self._task = task = Task(model, validation, head, loss, classes, ignore_index, unpack, ranks)
        self._loader = loader
        self._batches = None if loader is None else Batches(loader, unpack, ranks, as_given=True)
        self._head: Head | None = None
        self._view: HeadView | None = None
        self._setting: Setting | None = None  # the last that was chosen for a head
        self.history = History()
        try:
            first = self._score()
        except UnfitHeadError as error:
            raise UnfitHeadError(f"{error} To train without a certified last layer, pass head=False.") from None
        self._training, self._validation = Survey(loader, task, "loader"), Survey(validation, task, "validation", True)
        self._balance = Balance(in_order([*task.sizes, *self._training.groups]), task.validation.group_names, ranks)
        self._unscored: set[Any] = set()
        self._warn_of_validation()

        self._trained = Trained(task.network.model, [] if self._head is None else self._head.parameters)
        self._best: Snapshot = {}
        self._first: Snapshot | None = None  # the untrained model, for as long as it may win
        self._last: Snapshot | None = None  # after `finish`, the weights that it replaced
        self._left: dict[str, object] | None = None  # and the marks of those that it left
        self._kept_in_eval: list[nn.Module] = []
        self._record(first)

    @property
    def epoch(self) -> int:
        """The number of epochs that have ended."""
        return len(self.history) - 1

    def loss(self, losses: Tensor, groups: Table) -> Tensor:
        """The mean of a batch's losses, weighted so that over the epochs every group counts equally.

        A row's weight comes from how often its group has occurred so far, and is 1 if all groups are equally common.
        The call never waits for the device. Under `no_grad` in eval mode, the batch is not counted.

        Args:
            losses: One for each row, as from `reduction="none"`. Several for each row are averaged.
                Leave out rows whose label is ignored, and their groups, or they count as rows with no loss.
            groups: The batch's groups, in the form in which the validation batches have them.

        Returns:
            A scalar to call `backward()` on.
        """
        trains = torch.is_grad_enabled() or self._task.network.model.training
        if trains:
            self._last = None
            self._keep_thawed()
        return self._balance.weigh(losses, groups, trains)

    def end_epoch(self) -> Epoch:
        """Score the model on the validation rows, log the figures, and keep a copy if this is the best epoch so far.

        The model, its modes and gradients, and the random generators are left as they were.

        Returns:
            The epoch's entry in `history`.
        """
        self._check_head_is_in_place()
        try:
            if not all(self._ranks.gather(self._trained.is_finite())):
                raise FloatingPointError("its weights hold NaN or inf")
            with warnings.catch_warnings(action="ignore"):  # they were given for the untrained model
                figures = self._score()
        except NoRowsError:
            raise
        except (ValueError, ArithmeticError) as error:
            warn(f"epoch {self.epoch + 1} cannot be scored, and will not be chosen: {error}")
            figures = Epoch()
        self._last = None
        return self._record(figures)

    def finish(self) -> LoopResult:
        """Give the model its best epoch, with a tuned and certified last layer, and put it in eval mode.

        Steps that were taken since the last `end_epoch` are scored first, as one more epoch.

        Returns:
            A `LoopResult`.
        """
        if self._last is None and any(self._ranks.gather(self._has_trained_on())):
            self.end_epoch()
        return self._finish(interrupted=False)

    def fit(
        self,
        optimizer: torch.optim.Optimizer,
        epochs: int,
        *,
        scheduler: LRScheduler | None = None,
        patience: int | None = None,
        scheduler_interval: Literal["step", "epoch"] | None = None,
        accumulate: int = 1,
        autocast: torch.dtype | None = None,
        scaler: torch.amp.GradScaler | None = None,
        max_grad_norm: float | None = None,
        on_epoch_end: Callable[[Epoch], object] | None = None,
    ) -> LoopResult:
        """Run the whole loop, and `finish`. Ctrl-C finishes at once, with the best epoch so far.

        Args:
            optimizer: Any torch optimizer of the model's parameters.
            epochs: The number of epochs in all. After `load_state_dict` or an earlier `fit`, training goes on from the
                last epoch up to this one; or from the present weights, if you have changed them since that `fit`.
            scheduler: A learning-rate scheduler. `ReduceLROnPlateau` gets each epoch's score.
            patience: Stop once so many epochs have passed since the best one.
            scheduler_interval: Whether the scheduler moves after each "step" or each "epoch". By default it moves
                after each step if it is one-cycle, cyclic or Hugging Face's, or is as long as the run's steps.
            accumulate: The number of batches whose mean gradient makes one step.
            autocast: The dtype in which the training batches are run, such as `torch.bfloat16`.
            scaler: A `torch.amp.GradScaler`.
            max_grad_norm: Clip the gradient to this norm before each step.
            on_epoch_end: Called with each epoch's figures, for instance to save a checkpoint.

        Returns:
            A `LoopResult`.
        """
        if self._batches is None:
            raise ValueError("fit needs the training batches, but this loop was built with loader=None")
        if self._ranks.size > 1 and _ddp_in(self._task.model) is None:
            raise ValueError("with a process_group, fit needs the model in DistributedDataParallel to share gradients")
        for name, value, least in ("epochs", epochs, 0), ("accumulate", accumulate, 1), ("patience", patience, 1):
            check_count(1 if value is None and name == "patience" else value, name, least)
        if isinstance(self._loader, Iterator) and epochs > self.epoch + 1:
            raise TypeError("loader is an iterator, which one epoch uses up. Pass a DataLoader or an IterableDataset.")
        schedule = Schedule(scheduler, scheduler_interval, self.epoch, epochs, self._steps_an_epoch(accumulate))
        steps = Steps(
            self._task, self._batches, self.loss, optimizer, schedule, accumulate, autocast, scaler, max_grad_norm
        )
        self._check_head_is_in_place()
        is_as_left = self._last is not None and self._left in (None, self._trained.marks())
        self._start_training()
        if self._last is not None and is_as_left:
            self._trained.restore(self._last, Ranks())
        self._last = None
        if self._verbose and scheduler is not None and scheduler_interval is None:
            tqdm.write(f"The scheduler moves after each {schedule.interval}; scheduler_interval= sets that.")
        asked: list[bool] = []
        try:
            with deferred_ctrl_c(lambda: asked.append(True)) if self._ranks.size > 1 else nullcontext():
                while self.epoch < epochs and self.epoch - self.history.best.epoch < (patience or math.inf):
                    self._start_training()
                    set_epoch(self._loader, self.epoch)
                    steps.run_epoch(self.epoch + 1, lambda: bool(asked))
                    figures = self.end_epoch()
                    schedule.after_epoch(figures.score)
                    if on_epoch_end is not None:
                        on_epoch_end(figures)
        except KeyboardInterrupt:
            optimizer.zero_grad()
            return self._finish(interrupted=True)
        return self._finish(interrupted=False)

    def state_dict(self) -> dict[str, Any]:
        """The history, the best epoch's weights, the groups' counts and the states of the random generators.

        Save it beside the model's, the optimizer's and the scheduler's. Rank 0's state serves all ranks.
        """
        generators = list(self._generators)
        generators[self._rank] = self._generator_states()
        parts = {
            "history": list(map(asdict, self.history)),
            "balance": self._balance.state_dict(),
            "generators": generators,
            "setting": None if self._setting is None else (self._setting.decay, self._setting.weights.tolist()),
        }
        snapshots = {"best": self._best, "first": self._first, "last": self._last}
        weights = {name: None if snapshot is None else dict(snapshot) for name, snapshot in snapshots.items()}
        return (
            {"format": FORMAT, "format_version": FORMAT_VERSION, "has_head": self._task.has_head}
            | {"validation": self._validation_name()}
            | weights
            | {name: encode(part, {}) for name, part in parts.items()}
        )

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from a saved run. It sets the random generators, and leaves the model's weights to you.

        Args:
            state_dict: What `state_dict` returned.
        """
        if not isinstance(state_dict, Mapping) or state_dict.get("format") != FORMAT:
            raise ValueError("this is not the state_dict of a GroupDROLoop")
        if (version := state_dict.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"the state has format_version {version!r}; this torch_ct reads {FORMAT_VERSION}. Upgrade it."
            )
        state = to_device(state_dict, "cpu")
        try:
            entries, balance, generators, chosen = (
                decode(state[name], {}) for name in ("history", "balance", "generators", "setting")
            )
            fits = chosen is not None and len(chosen[1]) == len(self._task.sizes)  # validation may have other groups
            setting = Setting(chosen[0], np.array(chosen[1])) if fits else None
            history = History(Epoch(**entry) for entry in entries)
            best, first, last = state["best"], state["first"], state["last"]
            if state["has_head"] != self._task.has_head:
                raise ValueError(
                    "only one of this loop and the saved one has head=False, so their scores do not compare"
                )
            self._trained.check(best)
            self._balance.load_state_dict(balance)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"the state is damaged: {type(error).__name__}: {error}") from error
        self.history, self._best, self._first, self._last = history, best, first, last
        self._setting, self._left = setting, None
        self._trained.resume(best)
        if state.get("validation") != self._validation_name():
            warn(
                "the state was saved beside other validation rows, so its epochs' scores do not compare with new ones."
            )
        if len(generators) == self._ranks.size:
            self._generators = generators
            set_generator_states(self._task.model, self._loader, generators[self._rank])

    @property
    def _rank(self) -> int:
        return dist.get_rank(self._ranks.group) if self._ranks.size > 1 else 0

    def _validation_name(self) -> str | None:
        digests = self._validation.digests
        return None if digests is None else hashlib.sha256(digests.tobytes()).hexdigest()

    def _start_training(self) -> None:
        """Put the model in train mode, but for the parts that were in eval mode when it last was, such as BatchNorm."""
        model = self._task.network.model
        if not model.training:
            self._task.model.train()
            for module in self._kept_in_eval:
                module.eval()
        self._kept_in_eval = [module for module in model.modules() if not any(m.training for m in module.modules())]

    def _check_head_is_in_place(self) -> None:
        layers = set(self._task.network.model.modules())
        if self._head is not None and not layers.issuperset(self._head.layers):
            raise ValueError("the model's head was replaced after the loop was built. Build a new loop for it.")

    def _generator_states(self) -> dict[str, Any]:
        return generator_states(self._task.model, self._loader)

    def _score(self) -> Epoch:
        if not self._task.has_head:
            return scoring.score_as_trained(self._task)
        rows = self._task.network.read(self._task.validation, known=self._view)
        self._head, self._view = rows.head, rows.view
        with warnings.catch_warnings(action="ignore"):  # they would be about a head that nobody gets
            figures, _, self._setting = scoring.tune_head(
                self._task, rows, anchored=True, search=scoring.search_after(self._setting, self.epoch)
            )
        return figures

    def _record(self, figures: Epoch) -> Epoch:
        """Add the epoch to the history, keep its weights if it is the best, and show it."""
        train_losses, weights = self._balance.end_epoch()
        score = figures.score if math.isfinite(figures.score) else math.inf
        figures = replace(figures, epoch=self.epoch + 1, train_losses=train_losses, weights=weights, score=score)
        self._generators = self._ranks.gather(self._generator_states())
        if moved := self._trained.moved_while_frozen():
            warn(
                f"{moved[:3]} changed without requires_grad, as a moving average does. Such parameters are copied from "
                f"now on, but the epochs before {figures.epoch} cannot be restored, and will not be chosen."
            )
            self.history = History(replace(earlier, score=math.inf) for earlier in self.history)
            self._best, self._first = self._trained.copy(), None
        self._keep_thawed()
        best = self._trained.copy() if not self.history or score < self.history.best.score else self._best
        self._best, self.history = best, History([*self.history, figures])
        if self._head is not None and untrained.may_win(self.history, self._task, self._head):
            self._first = self._first if self.epoch else best
        else:
            self._first = None

        self._warn_of_unscored(train_losses)
        self._may_lack_group = self._may_lack_group and not warn_if_apart("GroupDROLoop")
        if self._writer is not None:
            write_scalars(self._writer, figures.scalars(), figures.epoch)
        if self._verbose:
            lines = self.history.lines()
            tqdm.write("\n".join(lines if len(lines) == 2 else lines[-1:]))
        return figures

    def _keep_thawed(self) -> None:
        """Add to the snapshots the parameters that were frozen when they were taken, and are about to be trained."""
        thawed = self._trained.thawed()
        self._best.update(thawed)
        if self._first is not None:
            self._first.update(thawed)

    def _has_trained_on(self) -> bool:
        """Whether there are steps that no epoch has scored. A loop that calls only `finish` may not call `loss`."""
        if self._balance.has_new_rows or self.epoch:
            return self._balance.has_new_rows
        return any(not tensor.equal(self._best.get(name, tensor)) for name, tensor in self._trained.copy().items())

    def _finish(self, interrupted: bool) -> LoopResult:
        task = self._task
        self._check_head_is_in_place()
        self._start_training()  # some modules merge their adapters in eval mode
        self._last, self._left = self._last or self._trained.copy(), None
        second = self._second_look()
        history = History([second or self.history[0], *self.history[1:]])
        epoch = history.best.epoch
        if self._verbose and second is not None:
            tqdm.write(f"{history.lines()[1]}  (again, with a head from the training rows)")
        if epoch or second is None:
            self._trained.restore(self._best, self._ranks)
        task.model.eval()
        if self._head is None:
            result = LoopResult(epoch, history, scoring.evaluation_of(task), interrupted=interrupted)
        else:
            surveys, is_untrained = (self._training, self._validation), second is not None and not epoch
            fit, rows, anchor = fit_last_layer(
                task, self._head, *surveys, is_untrained, tol=self._tol, writer=self._writer
            )
            result = LoopResult(epoch, history, fit.report, fit.certificate, rows, anchor, fit, interrupted)
        self._left = self._trained.marks()
        result.report.footnote = FLATTERED if self.epoch else ""
        return result

    def _second_look(self) -> Epoch | None:
        """Epoch 0's figures with a head from the training rows, if it may win. The model then holds both."""
        if self._first is None or self._head is None:
            return None
        self._trained.restore(self._first, self._ranks)
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # the final fit names what is wrong
            return untrained.second_look(self._task, self._head, self._training, self.history[0])
        return None

    def _steps_an_epoch(self, accumulate: int) -> int | None:
        with suppress(TypeError, NotImplementedError):  # a DataLoader of a stream has no length
            return math.ceil(len(self._loader) / accumulate) if isinstance(self._loader, Sized) else None
        return None

    def _warn_of_validation(self) -> None:
        self._warn_of_unscored(self._training.groups)
        if small := [name for name, size in self._task.sizes.items() if 0 < size < FEWEST_ROWS]:
            warn(
                f"validation has fewer than {FEWEST_ROWS} rows of the groups {small[:20]}, too few to score them well."
            )
        digests = self._validation.digests
        are_distinct = digests is not None and len(set(digests.tolist())) > len(digests) / 2
        if are_distinct and self._validation.is_mostly_in(self._training):
            warn(
                "most of the validation examples are training examples too, so they cannot tell a good epoch "
                "from one that has memorized them. Validate on rows that the network is not trained on."
            )

    def _warn_of_unscored(self, groups: Iterable[Any]) -> None:
        """Name each group once that is trained on, and that the validation rows lack."""
        new = [name for name in groups if not self._task.sizes.get(name) and name not in self._unscored]
        self._unscored.update(new)
        if UNKNOWN in new:
            warn("some training rows are in groups that validation lacks. They share one weight, and are not scored.")
        if named := [name for name in new if name != UNKNOWN]:
            warn(
                f"validation lacks the groups {named[:20]}, so neither the choice of the epoch nor the tuning of the "
                "head can see how they fare. Move some of their rows to validation."
            )


def _ddp_in(model: nn.Module) -> DistributedDataParallel | None:
    return next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)
