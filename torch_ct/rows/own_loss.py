"""Find out how the user's own loss wants to be called, by trying it on a few rows."""

import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_ct.driver.ranks import Ranks
from torch_ct.kernels.row_losses import CustomLoss
from torch_ct.problem.repeats import NotRepeatableError
from torch_ct.problem.trials import trial_call
from torch_ct.proof.user_loss import UserLoss, trial_logits
from torch_ct.rows.labels import MAX_CLASSES, class_names
from torch_ct.rows.options import LossOptions
from torch_ct.rows.targets import Kind, Targets

Found = TypeVar("Found")
Codes = Callable[[list[Hashable]], np.ndarray]  # each row's position among the given labels

_TRIAL_ROWS = 11  # enough to meet several classes, and an unlikely size for any other axis
_SAME_LOSS_RTOL = 1e-12  # the same terms, summed in another order
_SIGNS = [-1, 1]
_WRONG_CALL = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)  # how torch refuses shapes and dtypes


@dataclass(frozen=True)
class OwnLoss:
    """A user's loss function, and the trials that show how it must be called.

    All ranks try the loss on the same rows, so they reach the same answer or the same error.
    """

    options: LossOptions
    ranks: Ranks
    device: torch.device

    def on_labels(self, found: list[Hashable], codes_in: Codes, as_column: bool) -> Targets:
        """Integers or strings stand for an output each, unless the loss turns out to take them as numbers."""
        classes, stated = self.options.classes, self.options.num_outputs
        integers = [label for label in found if isinstance(label, int)]
        all_integers = bool(found) and len(integers) == len(found)
        by_output = partial(self._one_output_per_class, found, codes_in, as_column)
        attempts: list[Callable[[], Targets]] = []
        if classes is not None and stated != 1:
            attempts.append(partial(by_output, classes))
        elif stated is None:
            # A loss that skips a label of its own, or has a weight for each, needs the labels themselves.
            skips = self.options.own_ignore_index
            has_gaps = all_integers and min(integers) >= 0 and len(found) <= max(integers) < MAX_CLASSES
            if not (has_gaps and skips is not None and 0 <= skips < len(found)):
                attempts.append(partial(by_output, None))
            if has_gaps:
                attempts.append(partial(by_output, range(max(integers) + 1)))
        elif stated > 1:
            attempts.append(partial(by_output, range(stated)))
        if not attempts or classes is None or len(classes) == 2:
            attempts.append(partial(self._labels_as_numbers, found, codes_in, as_column))
        return _first_that_works(attempts)

    def on_numbers(
        self,
        values: np.ndarray,
        used: np.ndarray | None,
        names: list[Hashable] | None,
        answers: np.ndarray | None,
        one_hot: bool,
    ) -> Targets:
        """Floats and matrices reach the loss as they are. `answers` are there if they hold only 0, 1 and NaN."""
        rows, width = np.arange(len(values)) if used is None else used, int(np.prod(values.shape[1:]))
        sample = np.concatenate(self.ranks.gather(values[rows[:: max(1, len(rows) // _TRIAL_ROWS)]]))
        outputs, tensor = self.options.num_outputs or width, torch.from_numpy(values)
        loss, _ = self._call_for(outputs, sample if len(sample) else np.zeros((1, *values.shape[1:])), False)
        self.ranks.together(lambda: self._check_unknown_is_masked(loss, outputs, values))
        if outputs != width:
            return Targets(tensor, outputs, loss, "values")
        if width == 1:
            for pair in ([0.0, 1.0], [-1.0, 1.0]):
                binary = all(self.ranks.gather(bool(np.isin(values[rows], pair).all())))
                if binary and self._sign_decides(loss, tensor, *pair):
                    return Targets(tensor, 1, loss, "classes", list(pair), (values.reshape(-1) > 0).astype(np.int64))
            return Targets(tensor, 1, loss, "values")
        if one_hot and values.ndim == 2:
            return Targets(tensor, width, loss, "classes", names or list(range(width)), values.argmax(1))
        named = self.options.classes is not None
        if (answers is not None or named) and self._sign_decides(loss, tensor, 0, 1):
            return Targets(tensor, width, loss, "multilabel", names, None, answers)
        return Targets(tensor, width, loss, "classes", names) if named else Targets(tensor, width, loss, "values")

    def _one_output_per_class(
        self, found: list[Hashable], codes_in: Codes, as_column: bool, classes: list[Hashable] | range | None
    ) -> Targets:
        names = class_names(found, classes)
        loss, _ = self._call_for(len(names), np.arange(min(len(names), _TRIAL_ROWS)), as_column)
        is_guess = self.options.num_outputs is None and self.options.classes is None
        if is_guess and not self._tells_outputs_apart(loss, len(names)):
            raise ValueError("loss does not treat its outputs as classes, but these targets need an output for each")
        codes = codes_in(names)
        return Targets(torch.from_numpy(codes), len(names), loss, "classes", names, codes)

    def _labels_as_numbers(self, found: list[Hashable], codes_in: Codes, as_column: bool) -> Targets:
        """Counts, ages or two classes on one output. Two names, or two `classes`, reach the loss as 0 and 1."""
        classes, outputs = self.options.classes, self.options.num_outputs or 1
        if classes is None and all(isinstance(label, int | float) for label in found):
            pairs: list[list[Hashable]] = [[False, True]] if found and isinstance(found[0], bool) else [[0, 1], [-1, 1]]
            names = next((pair for pair in pairs if set(found) <= set(pair)), found)
            numbers, is_pair = np.array(names) + 0, names in pairs  # adding makes integers of booleans
        else:
            names, is_pair = class_names(found, classes), True
            if len(names) != 2 or outputs != 1:
                raise ValueError(f"targets has {len(names)} classes, but the head has {outputs} outputs")
            numbers = np.array(_SIGNS if names == _SIGNS else [0, 1], dtype=float if type(names[0]) is float else int)
        loss, dtype = self._call_for(outputs, numbers[:: max(1, len(numbers) // _TRIAL_ROWS)], as_column)
        codes, table = codes_in(names), torch.from_numpy(numbers).to(dtype)
        if not self._slopes(loss, outputs, table[torch.arange(_TRIAL_ROWS) % len(table)]).any():
            raise ValueError(f"loss does not depend on the outputs of a head with {outputs} of them")
        values = table[torch.from_numpy(codes)]
        is_binary = is_pair and outputs == 1 and self._sign_decides(loss, values, *numbers.tolist())
        kind: Kind = "classes" if is_binary else "values"
        return Targets(values, outputs, loss, kind, names if is_binary else None, codes if is_binary else None)

    def _call_for(self, outputs: int, sample: np.ndarray, as_column: bool) -> tuple[CustomLoss, torch.dtype]:
        """The first way to pass outputs and targets for which the loss gives each row a value of its own."""
        rows = _TRIAL_ROWS + (outputs == _TRIAL_ROWS)  # as many rows as outputs would hide a wrong broadcast
        targets = torch.from_numpy(sample[np.arange(rows) % len(sample)]).to(self.device)

        def attempt(dtype: torch.dtype, column_targets: bool, vector_outputs: bool) -> tuple[CustomLoss, torch.dtype]:
            loss = CustomLoss(UserLoss(self.options.loss, vector_outputs, column_targets))
            logits = trial_logits(outputs, rows, self.device)
            with warnings.catch_warnings(action="ignore"):  # torch warns of the broadcasts that are being ruled out
                loss.evaluate(logits, targets.to(dtype))
                loss.own.check_rows_are_independent(logits.T, targets.to(dtype))
            return loss, dtype

        dtypes = dict.fromkeys([targets.dtype, torch.float64] if outputs == 1 else [targets.dtype])
        vector_outputs = [True, False] if outputs == 1 == targets.dim() else [False]
        calls = product(dtypes, [False, True] if as_column else [False], vector_outputs)
        return _first_that_works([partial(attempt, *call) for call in calls])

    def _tells_outputs_apart(self, loss: CustomLoss, outputs: int) -> bool:
        """False for a loss on one output that merely runs on more, by reading only the first or by broadcasting."""
        targets = (torch.arange(_TRIAL_ROWS) % outputs).to(self.device)
        logits = trial_logits(outputs, _TRIAL_ROWS, self.device)
        losses, slopes = loss.evaluate(logits, targets)
        if not slopes.any():
            return True  # it is flat here, so nothing can be told
        rolled = loss.evaluate(logits.roll(1, 0), targets)[0]
        return bool(slopes[1:].any()) and not torch.allclose(losses, rolled, rtol=_SAME_LOSS_RTOL, atol=0)

    def _slopes(self, loss: CustomLoss, outputs: int, targets: Tensor) -> Tensor:
        return loss.evaluate(trial_logits(outputs, len(targets), self.device), targets.to(self.device))[1]

    def _sign_decides(self, loss: CustomLoss, like: Tensor, no: float, yes: float) -> bool:
        """Whether the loss pushes an output from zero down for the target `no`, and up for `yes`, as on a logit."""
        targets = torch.tensor([no, yes], dtype=like.dtype).view(2, *[1] * (like.dim() - 1)).expand(2, *like.shape[1:])
        zeros = torch.zeros(targets[0].numel(), 2, dtype=torch.float64, device=self.device)
        with suppress(*_WRONG_CALL), trial_call():
            slopes = loss.evaluate(zeros, targets.to(self.device))[1]
            return bool((slopes[:, 0] > 0).all() and (slopes[:, 1] < 0).all())
        return False

    def _check_unknown_is_masked(self, loss: CustomLoss, outputs: int, values: np.ndarray) -> None:
        rows = np.flatnonzero(np.isnan(values).any(tuple(range(1, values.ndim))))[:_TRIAL_ROWS]
        if not len(rows):
            return
        targets = torch.from_numpy(values[rows]).to(self.device)
        losses, slopes = loss.evaluate(trial_logits(outputs, len(rows), self.device), targets)
        finite = (losses.isfinite() & slopes.isfinite().all(0)).cpu().numpy()
        if not finite.all():
            raise ValueError(
                f"targets has NaN in row {rows[finite.argmin()]}, where the loss or its gradient is NaN too. To skip "
                "unknown labels, compute the loss on targets.nan_to_num() and multiply it by ~targets.isnan()."
            )


def _first_that_works(attempts: list[Callable[[], Found]]) -> Found:
    """If none does, raise the error of the first, which is the usual way. An index error says least, so it is last."""
    errors: list[Exception] = []
    for attempt in attempts:
        try:
            with trial_call():
                return attempt()
        except NotRepeatableError:
            raise
        except _WRONG_CALL as error:
            errors.append(error)
    raise min(errors, key=lambda error: isinstance(error, IndexError))
