"""What `GroupDROCertifier` and `ConstrainedCertifier` share: an optimizer whose model always matches its bounds."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import nn

from torch_ct.certifiers import stored
from torch_ct.certifiers.session import Session, SessionSlot
from torch_ct.certifiers.sources import Source
from torch_ct.certifiers.subject import ModelSubject, Task, trainable
from torch_ct.driver.board import Board
from torch_ct.driver.ranks import Ranks
from torch_ct.driver.run import Controls
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.objective import read_point
from torch_ct.problem.regularizer import checked_decays, checked_strengths
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import Weighting
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import warn_unless_certified

_LEARNING_RATE = 1.0  # for tools that read or schedule one; a line search chooses each step, and never looks at it
_SKIPS_TO_WARN = 3  # calls of `zero_grad` in a row, with no gradient to clear and no step between them


@dataclass
class _Skips:
    """A count of the calls of `zero_grad` that no `step` has followed."""

    count: int = 0


class Certifier(torch.optim.Optimizer):
    """The base of both certifiers: an optimizer that trains a model and keeps its certificate.

    Subclasses say how the losses are combined.

    With a process group, every method but the properties and `state_dict` is a collective. No method assigns an
    attribute, since Lightning calls them on a proxy, which would keep the assignment to itself.
    """

    def __init__(
        self,
        model: nn.Module,
        source: Source,
        weight_decay: float | Mapping[str, float],
        l1: float | Mapping[str, float],
        tolerance: Tolerance,
        choice: MethodChoice,
        anchor: Any,
        oracle_error: float,
        writer: Any,
        ranks: Ranks,
    ) -> None:
        tensors = trainable(model)
        l1 = checked_strengths(l1, "l1", may_be_zero=True)
        defaults = {"weight_decay": checked_decays(weight_decay, l1), "lr": _LEARNING_RATE}
        super().__init__(list(tensors.values()), defaults)
        # `torch.distributed.checkpoint` takes a step to fill an empty state, which would train the model.
        self.state[next(iter(tensors.values()))] = {}
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        if anchor is not None:
            parts = read_point(anchor, shapes, "anchor").split([shape.numel() for shape in shapes.values()])
            anchor = dict(zip(shapes, parts, strict=True))
        task = Task(
            model=model,
            source=source,
            weighting=self._weighting,
            weight_decay=partial(getattr, self, "weight_decay"),
            l1=l1,
            anchor=anchor,
            oracle_error=number(oracle_error, "oracle_error", zero=True),
            controls=Controls(tolerance, choice, Board(writer) if writer is not None and ranks.leads else None),
            ranks=ranks,
        )
        self._slot, self._skips = SessionSlot(task, Session(task)), _Skips()

    @property
    def _session(self) -> Session:
        return self._slot.open()

    @property
    def weight_decay(self) -> float | Mapping[str, float]:
        """The same as `param_groups[0]["weight_decay"]`. Changing it starts the bounds afresh."""
        return self.param_groups[0]["weight_decay"]

    @weight_decay.setter
    def weight_decay(self, value: float | Mapping[str, float]) -> None:
        self.param_groups[0]["weight_decay"] = checked_decays(value, self._slot.task.l1)

    @property
    def certificate(self) -> Certificate:
        """The bounds after the last call, or infinite ones if the parameters or the losses have changed since.

        Each read runs your code once to find that out, so keep the result in a variable.
        """
        return self._session.present_certificate()

    @property
    def done(self) -> bool:
        """Whether the run has ended, certified or not, and its bounds still hold. It makes no pass before the end."""
        return self._session.is_done()

    def solve(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Train until the run ends or this call's budget is spent. Warns unless the result is certified.

        Args:
            max_passes: The most passes over the data that this call may make, checks included. A budget too small for
                the checks still gets them, and one pass of training. Call again to go on.
            max_seconds: The time after which no further pass of training starts.

        Returns:
            The certificate of the parameters that the model now holds.

        Raises:
            ValueError: If your code, run plainly on the result, does not give the losses that the bounds rest on. The
                model is then as it was before the call.
        """
        self._drive(Budget.parse(max_passes, max_seconds), one_step=False)
        certificate = self._session.last_certificate()
        warn_unless_certified(certificate)
        return certificate

    @torch._disable_dynamo  # it runs the user's code under a recorder, which a compiler cannot trace
    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Take one step of the same run that `solve` makes.

        Args:
            closure: Called once before the step, with gradients on, as Lightning expects. Its loss and its gradients
                are not used: the certifier trains on the losses that it was made with.

        Returns:
            The objective of the model as it then is, on the losses as they were last recorded. Only `certificate` runs
            your code to make sure that they are still the same, so take bounds from there.

        Raises:
            ValueError: If the problem has changed before each of the last three steps, as it does with closures on a
                mini-batch, or BatchNorm statistics that move. `GroupDROLoop` is for such a loop.
        """
        self._skips.count = 0
        if closure is not None:
            with torch.enable_grad():
                closure()
        was_open = self._drive(Budget(), one_step=True)
        result = self._session.run.result
        if was_open and not result.ending.resumable:
            warn_unless_certified(result.certificate)
        return result.certificate.upper

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear `.grad`, which a certifier never reads. Warns if the loop that calls this is not calling `step`.

        Args:
            set_to_none: As in `torch.optim.Optimizer`.
        """
        is_idle = all(tensor.grad is None for tensor in self.param_groups[0]["params"])
        self._skips.count = self._skips.count + 1 if is_idle else 0
        if self._skips.count == _SKIPS_TO_WARN:
            warn(
                "the loop calls the certifier's zero_grad() but not its step(), so nothing is trained. Under a "
                "GradScaler, as with precision='16-mixed', Lightning skips the step when training_step returns None. "
                "Return any loss that depends on the trained parameters."
            )
        super().zero_grad(set_to_none)

    def certify(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Bound the parameters as they are, whatever trained them. Neither the model nor the run changes.

        Args:
            max_passes: The most passes to spend on the search for a lower bound.
            max_seconds: The most time to spend on it.

        Returns:
            A certificate whose `upper` is the model's objective, and whose gap is the most that training can gain.
        """
        return self._session.certify(Budget.parse(max_passes, max_seconds, final=True))

    def state_dict(self) -> dict[str, Any]:
        """The whole run, with the parameters that it covers. If its bounds are stale, only the parameters are saved.

        Returns:
            Plain containers and tensors, which load with `torch.load(weights_only=True)`.
        """
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        state = self._session.save()
        tensors = list(trainable(self._session.task.model).values())
        group = self.param_groups[0] | {"params": tensors}
        if "initial_lr" not in group:  # `torch.distributed.checkpoint` would ask for it in older files too
            del group["lr"]
        state_dict = stored.as_state_dict(state, group)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = _after(post_hook, self, state_dict)
        return state_dict

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume a saved run, and put its parameters in the model.

        Args:
            state_dict: What `state_dict` returned, in this or an earlier release.

        Raises:
            ValueError: If it is damaged, or of another problem or other data. Nothing changes then.
        """
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = _after(pre_hook, self, dict(state_dict))
        session = self._session
        session.load(*session.task.ranks.together(lambda: stored.from_state_dict(state_dict)))
        saved = (state_dict.get("param_groups") or [{}])[0]
        self.param_groups[0] |= {key: saved[key] for key in ("lr", "initial_lr") if key in saved}
        self.param_groups[0]["params"] = list(session.subject.trainable.values())
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Accept parameters of the model that were just unfrozen. The next call takes them into the one group.

        Args:
            param_group: Their tensors under "params". A learning rate is ignored.

        Raises:
            ValueError: For any other tensor, or a `weight_decay` of the group's own.
        """
        if not self.param_groups:
            super().add_param_group(param_group)
            return
        given, own = param_group["params"], set(trainable(self._slot.task.model).values())
        tensors = [given] if isinstance(given, torch.Tensor) else [p[1] if isinstance(p, tuple) else p for p in given]
        if not own.issuperset(tensors) or param_group.get("weight_decay", self.weight_decay) != self.weight_decay:
            raise ValueError(
                "a certifier has one parameter group: every parameter of its model that requires grad. To give some "
                "their own decay, set weight_decay to a mapping by name."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A certifier of the copied model, whose bounds start afresh. Hooks are not copied, as in torch's own."""
        twin = memo[id(self)] = object.__new__(type(self))
        own = {name: value for name, value in vars(self).items() if name != "step" and not name.endswith("_hooks")}
        twin.__setstate__(copy.deepcopy(own, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("a certifier's closures cannot be pickled with it; save its state_dict() instead")

    def _weighting(self, losses: ModelSubject) -> Weighting:
        raise NotImplementedError

    def _drive(self, budget: Budget, one_step: bool) -> bool:
        try:
            return self._session.drive(budget, one_step)
        finally:
            self.param_groups[0]["params"] = list(self._session.subject.trainable.values())


def _after(hook: Callable[..., Any], certifier: Certifier, state_dict: dict[str, Any]) -> dict[str, Any]:
    """A hook may edit a `state_dict` in place, or return another."""
    replaced = hook(certifier, state_dict)
    return state_dict if replaced is None else replaced
