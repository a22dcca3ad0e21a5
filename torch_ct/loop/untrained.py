"""A fair chance for the untrained model, whose pretrained features may be better than any that training gives.

A later epoch is scored with a head that is pulled toward one that has learned from the training rows. The untrained
model's head has learned nothing, so its first score is too high. Giving it a head that has costs a pass over the
training rows, which is spent only if it may change the choice.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

from torch_ct.loop import scoring
from torch_ct.loop.history import Epoch, History
from torch_ct.loop.last_layer import OneAfterAnother, fits_in_memory
from torch_ct.loop.survey import MOST_EXAMPLES, Survey
from torch_ct.loop.task import Task
from torch_ct.networks.head import Head, Weights
from torch_ct.rows.batches import Batches
from torch_ct.tuning.rounds import FEWEST_ROWS

_REACH = 0.25  # of the best score: what a better head may catch up, even where validation has rows in plenty
_BEYOND_CHANCE = 2.0  # standard errors
# The best of several epochs is partly luck. It must lead by this share of its score over the square root of the
# smallest validation group's size: a seventh with 12 rows, and a fortieth with 400.
_LEAD = 0.5


def may_win(history: History, task: Task, head: Head) -> bool:
    """More rows help a head the more, the more features it has for each validation row."""
    reach = _REACH + head.read().weight.shape[1] / sum(task.sizes.values())
    return history[0].score - history.best.score <= reach * abs(history.best.score)


def second_look(task: Task, head: Head, training: Survey, first: Epoch) -> Epoch | None:
    """Fit the model's head to one draw of the training rows, and give the figures of epoch 0 with it. A collective.

    The result is None if those rows cannot be read, or the model has been trained on them already.
    """
    if training.batches is None or not fits_in_memory(training.rows, head):
        return None
    loader = OneAfterAnother([training], task, MOST_EXAMPLES)
    on_training, fitted, _ = scoring.tune_head(
        task, task.network.read(Batches(loader, None, task.ranks)), anchored=False
    )
    with head.holding(Weights(fitted.weight, fitted.bias), keep=True):
        second = scoring.tune_head(task, task.network.read(task.validation), anchored=True).figures
    if _has_memorized(on_training, second, task.sizes):
        return None
    score, smallest = min(first.score, second.score), min(size for size in task.sizes.values() if size)
    score -= abs(score) * _LEAD / math.sqrt(max(smallest, FEWEST_ROWS))
    return replace(second, losses=first.losses, accuracies=first.accuracies, score=score)


def _has_memorized(training: Epoch, validation: Epoch, sizes: dict[Hashable, int]) -> bool:
    """Whether a head from the training rows does clearly better on those that were held out than on validation rows."""
    seen, new = training.tuned_accuracies, validation.accuracies
    by_errors = bool(seen and new)
    if not by_errors:
        seen, new = training.tuned_losses, validation.losses
    shared = [name for name in new if name in seen]
    rows = max(sum(sizes[name] for name in shared), 1)
    on_seen, on_new = (sum(sizes[name] * figures[name] for name in shared) / rows for figures in (seen, new))
    if by_errors:
        return on_seen - on_new > _BEYOND_CHANCE * math.sqrt((1 - on_new) / rows)
    return on_new - on_seen > _BEYOND_CHANCE * abs(on_new) * math.sqrt(2 / rows)  # as for squares of normal errors
