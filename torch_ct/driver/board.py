"""Write a run's certificates to TensorBoard."""

import importlib
import math
import statistics
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch

from torch_ct.driver.board_text import by_importance, markdown, tag_names
from torch_ct.driver.estimate import Estimate
from torch_ct.problem.warn import warn
from torch_ct.proof.certificate import Certificate

MAX_CURVES = 24
_HEAVIEST = 8
_FLOAT32_MAX = torch.finfo(torch.float32).max
_LAYOUT = {
    "Certificate": {
        "The optimum lies in this band": ["Margin", ["certificate/upper", "certificate/lower", "certificate/upper"]],
        "log10 of the gap": ["Multiline", ["^certificate/log10_gap$"]],
        "Loss of each group": ["Multiline", ["^loss/"]],
        "Weight of each group": ["Multiline", ["^weight/"]],
        "Best, median and worst group": ["Margin", ["groups/median_loss", "groups/best_loss", "groups/worst_loss"]],
    }
}


@dataclass
class _Run:
    """What all the solves that share a writer have written to it."""

    last_step: int = -1
    settings: Mapping[str, Any] | None = None


_RUNS: WeakKeyDictionary[Any, _Run] = WeakKeyDictionary()


def check_writer(writer: Any) -> None:
    if not callable(getattr(writer, "add_scalar", None)):
        raise TypeError(f"writer must be a SummaryWriter, or have its add_scalar method; got {type(writer).__name__}")


def write_scalars(writer: Any, scalars: Mapping[str, float], step: int) -> None:
    """Write some values. A writer that raises gives a warning."""
    Board(writer).write(scalars, step)


def bound_scalars(lower: float, upper: float) -> dict[str, float]:
    """The bounds with their gap, which their float32 copies are too coarse to show."""
    gap = upper - lower
    return {"gap": gap, "log10_gap": math.log10(gap) if gap > 0 else math.nan, "lower": lower, "upper": upper}


class Board:
    """The TensorBoard log of a solve.

    Logs one solve. `writer` needs `add_scalar`; its other `SummaryWriter` methods are used if it has them.

    Steps never run backwards on a writer: a second solve is drawn after the first. A writer that raises never costs
    the fit: its first error becomes a warning, and later writes are still tried.
    """

    def __init__(self, writer: Any) -> None:
        check_writer(writer)
        self._writer = writer
        try:
            self._run = _RUNS.setdefault(writer, _Run())
        except TypeError:  # a stand-in that cannot be hashed or weakly referenced
            self._run = _Run()
        self._shift = 0
        self._warned = False
        self._written: tuple[int, dict[str, float]] | None = None
        self._names: dict[Hashable, str] = {}
        self._followed: dict[Hashable, None] = {}

    def another(self) -> "Board":
        """A board for a separate solve on the same writer."""
        board = Board(self._writer)
        board._run = self._run
        return board

    def __deepcopy__(self, _: dict[int, Any]) -> "Board":
        return self.another()

    def record(self, certificate: Certificate | Estimate, step: int) -> None:
        """Write the bounds or their estimates, the call counts and the groups' losses and weights."""
        if self._run.last_step < 0:
            self._try(self._writer, "add_custom_scalars", _LAYOUT)
        if len(certificate.losses) <= MAX_CURVES:
            self._followed = dict.fromkeys(certificate.losses)
        elif len(self._followed) < MAX_CURVES:
            self._followed |= dict.fromkeys(by_importance(certificate)[: 2 if self._followed else _HEAVIEST])

        scalars = self._scalars(certificate)
        if isinstance(certificate, Estimate) and certificate.lower == -math.inf:
            scalars["search/gap"] = certificate.search_gap
        if self._written is not None and self._written[0] == step + self._shift == self._run.last_step:
            fresh = dict(scalars.items() - self._written[1].items())
        else:
            self._shift = max(self._shift, self._run.last_step + 1 - step)
            fresh = scalars
        self._run.last_step = step + self._shift
        self._written = self._run.last_step, scalars
        self.write(fresh, self._run.last_step)

    def finish(self, certificate: Certificate, step: int) -> None:
        """Record the last certificate, write it as text with the hyperparameters, and flush."""
        self._followed |= dict.fromkeys(by_importance(certificate)[:_HEAVIEST])
        self.record(certificate, step)
        self._try(self._writer, "add_text", "certificate", markdown(certificate), self._run.last_step)
        metrics = {"final/gap": certificate.gap, "final/worst_loss": max(certificate.losses.values(), default=math.nan)}
        if self._run.settings is None:
            self._run.settings = certificate.settings
            self._try(self, "_add_hyperparameters", certificate.settings, metrics)
        if self._run.settings == certificate.settings:  # TensorBoard keeps a run's first hyperparameters
            self.write(metrics, self._run.last_step)
        self._try(self._writer, "flush")

    def write(self, scalars: Mapping[str, float], step: int) -> None:
        """Write the values that are finite in float32. TensorBoard would draw the others as 0."""
        for tag, value in scalars.items():
            if abs(value) <= _FLOAT32_MAX:
                self._try(self._writer, "add_scalar", tag, value, step)

    def _try(self, owner: Any, method: str, *arguments: Any) -> None:
        """Call the method, if there is one."""
        try:
            if hasattr(owner, method):
                getattr(owner, method)(*arguments)
        except Exception as error:
            if not self._warned:
                self._warned = True
                warn(f"the writer raised {type(error).__name__}: {error}. The run goes on, but its log is incomplete.")

    def _scalars(self, certificate: Certificate | Estimate) -> dict[str, float]:
        tables = {"loss": certificate.losses, "weight": certificate.weights, "violation": certificate.violations}
        if self._names.keys() != certificate.losses.keys():
            self._names = tag_names(certificate.losses)
        bounds = bound_scalars(certificate.lower, certificate.upper)
        scalars = {f"certificate/{name}": value for name, value in bounds.items()}
        scalars |= {"calls/gradient": certificate.gradient_calls, "calls/value": certificate.value_calls}
        for kind, table in tables.items():
            scalars |= {f"{kind}/{self._names[label]}": table[label] for label in self._followed if label in table}
        if losses := certificate.losses.values():
            scalars["groups/best_loss"] = min(losses)
            scalars["groups/median_loss"] = statistics.median(losses)
            scalars["groups/worst_loss"] = max(losses)
        return scalars

    def _add_hyperparameters(self, settings: Mapping[str, Any], metrics: dict[str, float]) -> None:
        """`SummaryWriter.add_hparams` would open a second run, apart from the curves."""
        if (file_writer := getattr(self._writer, "file_writer", None)) is None:
            return
        # Each library has its own classes of messages, and refuses the other's.
        is_x = type(file_writer).__module__.startswith("tensorboardX")
        library = "tensorboardX" if is_x else "torch.utils.tensorboard"
        values = {name: _hyperparameter(value) for name, value in settings.items()}
        for summary in importlib.import_module(f"{library}.summary").hparams(values, metrics):
            file_writer.add_summary(summary)


def _hyperparameter(value: Any) -> float | str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    return value if is_number else str(value)[:200]
