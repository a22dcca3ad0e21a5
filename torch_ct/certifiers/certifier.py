"""What `GroupDROCertifier` and `ConstrainedCertifier` share: an optimizer whose model always matches its bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torch_ct.bounds.certificate import Certificate
from torch_ct.certifiers import checkpoint
from torch_ct.certifiers.model_losses import ModelLosses, Source, trainable
from torch_ct.driver.certificates import void, warn_unless_certified
from torch_ct.driver.run import Controls, Run
from torch_ct.driver.solver import UNFINISHED
from torch_ct.methods.choice import MethodChoice
from torch_ct.monitor.board import Board
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.objective import describe_anchor, read_point
from torch_ct.problem.problem import Problem
from torch_ct.problem.regularizer import Ridge, checked_decays, decay_of_each
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.weighting import Weighting


class Certifier(torch.optim.Optimizer):
    """Subclasses say how the losses are combined. With a process group, every method but the properties and
    `state_dict` is a collective.
    """

    _losses: ModelLosses
    _run: Run
    _certificate: Certificate

    def __init__(
        self,
        model: nn.Module,
        source: Source,
        weight_decay: float | Mapping[str, float],
        tolerance: Tolerance,
        choice: MethodChoice,
        anchor: Any,
        oracle_error: float,
        writer: Any,
        ranks: Ranks,
    ) -> None:
        tensors = trainable(model)
        super().__init__(list(tensors.values()), {"weight_decay": checked_decays(weight_decay)})
        self._model, self._source, self._ranks = model, source, ranks
        self._oracle_error = number(oracle_error, "oracle_error", zero=True)
        self._controls = Controls(tolerance, choice, Board(writer) if writer is not None and ranks.leads else None)
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self._anchor = None if anchor is None else read_point(anchor, shapes, "anchor")
        self._begin(None)
        self._unbudgeted = self._run.solver.oracle.passes

    @property
    def weight_decay(self) -> float | Mapping[str, float]:
        """The same as `param_groups[0]["weight_decay"]`. Changing it starts the bounds afresh."""
        return self.param_groups[0]["weight_decay"]

    @weight_decay.setter
    def weight_decay(self, value: float | Mapping[str, float]) -> None:
        self.param_groups[0]["weight_decay"] = checked_decays(value)

    @property
    def certificate(self) -> Certificate:
        """The bounds after the last step; infinite ones if the parameters or the problem have changed since."""
        if self._is_stale():
            return void(self._certificate)
        if not self._certificate.parameter_hash:
            self._certificate = replace(self._certificate, parameter_hash=hash_tensors(self._losses.parameters.tensors))
        return self._certificate

    @property
    def done(self) -> bool:
        """Whether the run has ended, certified or not."""
        return self._certificate.status not in UNFINISHED and not self._is_stale()

    def solve(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Train until the run ends or this call's budget is spent. Warns unless the result is certified."""
        self._drive(Budget.parse(max_passes, max_seconds), one_step=False)
        warn_unless_certified(self._certificate)
        return self.certificate

    def step(self, closure: None = None) -> float:  # type: ignore[override]
        """Take one step of the same run, and return the objective of the model as it then is."""
        if closure is not None:
            raise TypeError("step() takes no closure: the certifier already has the losses")
        was_done = self.done
        self._drive(Budget(), one_step=True)
        if not was_done and self._certificate.status not in UNFINISHED:
            warn_unless_certified(self._certificate)
        return self._certificate.upper

    def certify(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Bounds for the parameters as they are. The lower one comes from a search on a copy, and nothing changes."""
        budget = Budget.parse(max_passes, max_seconds, final=True)
        if all(self._ranks.gather(self.done)) and self._losses.reproduces(self._losses.probe, self._losses.fingerprint):
            return self.certificate
        losses = ModelLosses(self._model, self._source, self._ranks, self._oracle_error)
        if not losses.reproduces(losses.probe, losses.fingerprint):
            raise _random_losses()
        choice = MethodChoice.parse("auto", None, self._controls.choice.smoothness)
        with losses.evaluating():
            run = self._new_run(losses, Controls(self._controls.tolerance, choice))
            run.count(value_calls=1)
            certificate = run.assess(losses.start, budget).certificate
        return replace(certificate, parameter_hash=hash_tensors(losses.parameters.tensors))

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("a certifier's closures cannot be copied or pickled with it; save its state_dict() instead")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("a certifier has one parameter group: every parameter of its model that requires grad")
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The whole run, with the parameters that it covers. It loads with `torch.load(weights_only=True)`."""
        live = self._ranks.leads and not self._is_stale()
        return super().state_dict() | checkpoint.save(self._losses, self._run, self._certificate, live)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume a saved run, and put its parameters in the model. One pass checks that the data is the same."""
        self._refresh()
        self._ranks.together(lambda: checkpoint.check(state_dict, self._losses, self._run))
        checkpoint.check_data(state_dict, self._losses)
        with self._losses.evaluating():
            checkpoint.restore(state_dict, self._run)
            self._unbudgeted = 0
            self._store()

    def _weighting(self, losses: ModelLosses) -> Weighting:
        raise NotImplementedError

    def _new_run(self, losses: ModelLosses, controls: Controls) -> Run:
        weighting, parameters = self._weighting(losses), losses.parameters
        anchor = torch.zeros_like(losses.start) if self._anchor is None else self._anchor.to(losses.start.device)
        if len(anchor) != len(losses.start):
            raise ValueError("the trainable parameters no longer match `anchor`; make a new certifier")
        trained = list(trainable(self._model))
        strengths = decay_of_each(self.weight_decay, trained, [name for name, _ in self._model.named_parameters()])
        problem = Problem(
            losses.losses, Ridge.by_tensor(strengths, parameters.sizes, anchor), weighting, parameters.sizes,
            parameters.round, roundoff=losses.roundoff, oracle_error=self._oracle_error,
        )  # fmt: skip
        names = [name.removeprefix("module.") for name in trained]  # so that a checkpoint outlives a DDP wrapper
        weight_decay = strengths[0] if len(set(strengths)) == 1 else dict(zip(names, strengths, strict=True))
        settings = {"weight_decay": weight_decay, "anchor": describe_anchor(anchor), **weighting.settings}
        settings |= {"oracle_error": self._oracle_error, "relative_error": losses.roundoff}
        run = Run(problem, losses.start, controls, settings)
        run.count(gradient_calls=losses.passes)
        return run

    def _begin(self, earlier: Run | None) -> None:
        """Start the bounds afresh, from the model and the data as they are. The counts go on."""
        losses = ModelLosses(self._model, self._source, self._ranks, self._oracle_error)
        with losses.evaluating():
            run = self._new_run(losses, self._controls)
        if earlier is not None:
            run.count(earlier.solver.oracle.gradient_calls, earlier.solver.oracle.value_calls)
            run.seconds = earlier.seconds
        self.param_groups[0]["params"] = losses.parameters.tensors
        self._losses, self._run, self._held, self._certificate = losses, run, losses.start, run.result.certificate
        self._solved_decay = checked_decays(self.weight_decay)

    def _was_changed(self) -> bool:
        parameters = self._losses.parameters
        return (
            self.weight_decay != self._solved_decay
            or not parameters.are([p for p in self._model.parameters() if p.requires_grad])
            or not torch.equal(parameters.read(), self._held)
        )

    def _is_stale(self) -> bool:
        return self._was_changed() or self._losses.inputs_changed()

    def _refresh(self) -> None:
        if any(self._ranks.gather(self._was_changed())):
            self._begin(self._run)

    def _same_data(self) -> bool:
        same = self._losses.reproduces(self._losses.probe, self._losses.fingerprint)
        self._run.count(value_calls=1)
        return same

    def _drive(self, budget: Budget, one_step: bool) -> None:
        first = self._run.solver.oracle.passes - self._unbudgeted
        self._refresh()
        if not self._same_data():
            self._certificate = void(self._certificate)
            self._begin(self._run)
            if not self._same_data():
                raise _random_losses()
        # The checks count against the budget, but always leave one pass, so that small budgets still add up.
        spent, self._unbudgeted = self._run.solver.oracle.passes - first, 0
        budget = replace(budget, passes=max(budget.passes - spent, min(budget.passes, 1)))
        with self._losses.evaluating():
            try:
                self._run.drive(budget, one_step=one_step)
            finally:
                self._store()

    def _store(self) -> None:
        """Give the model the point that the upper bound covers."""
        result = self._run.result
        self._losses.parameters.write(result.x)
        self._losses.forget_input_changes()
        self._held, self._certificate = result.x, result.certificate


def _random_losses() -> ValueError:
    return ValueError(
        "the losses are random: two evaluations at the same parameters differ, so no bound can hold. Remove "
        "augmentation, sampling, dropout that ignores eval mode, and drop_last with shuffling (shuffling alone is "
        "fine). If the noise is bounded, declare it as oracle_error."
    )
