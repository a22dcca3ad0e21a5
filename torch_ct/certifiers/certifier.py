"""What `GroupDROCertifier` and `ConstrainedCertifier` share: an optimizer whose model always matches its bounds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torch_ct.bounds.bracket import Incumbent
from torch_ct.bounds.certificate import Certificate, Status
from torch_ct.certifiers import checkpoint
from torch_ct.certifiers.model_losses import ModelLosses, Source, trainable
from torch_ct.driver.run import Run, warn_unless_certified
from torch_ct.driver.solver import Solver
from torch_ct.methods.choice import MethodChoice
from torch_ct.monitor.board import Board
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.weighted import WeightedOracle
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.objective import Weighting, describe_anchor, read_point
from torch_ct.problem.problem import Problem
from torch_ct.problem.tolerance import Budget, Tolerance, number

_UNFINISHED = (Status.RUNNING, Status.BUDGET, Status.INTERRUPTED)


class Certifier(torch.optim.Optimizer):
    """Subclasses say how the losses are combined. With a process group, every method but the properties and
    `state_dict` is a collective.
    """

    _problem: ModelLosses
    _run: Run
    _certificate: Certificate

    def __init__(
        self,
        model: nn.Module,
        source: Source,
        weight_decay: float,
        tolerance: Tolerance,
        choice: MethodChoice,
        anchor: Any,
        oracle_error: float,
        writer: Any,
        ranks: Ranks,
    ) -> None:
        tensors = trainable(model)
        super().__init__(list(tensors.values()), {"weight_decay": number(weight_decay, "weight_decay")})
        self._model, self._source, self._tolerance, self._choice, self._ranks = model, source, tolerance, choice, ranks
        self._oracle_error = number(oracle_error, "oracle_error", zero=True)
        self._board = Board(writer) if writer is not None and ranks.leads else None
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self._anchor = None if anchor is None else read_point(anchor, shapes, "anchor")
        self._begin(None)
        self._unbudgeted = self._run.solver.oracle.passes

    @property
    def weight_decay(self) -> float:
        """The same number as `param_groups[0]["weight_decay"]`. Changing it starts the bounds afresh."""
        return self.param_groups[0]["weight_decay"]

    @weight_decay.setter
    def weight_decay(self, value: float) -> None:
        self.param_groups[0]["weight_decay"] = number(value, "weight_decay")

    @property
    def certificate(self) -> Certificate:
        """The bounds after the last step; infinite ones if the parameters or the problem have changed since."""
        if self._is_stale():
            return _void(self._certificate)
        if not self._certificate.parameter_hash:
            self._certificate = replace(
                self._certificate, parameter_hash=hash_tensors(self._problem.parameters.tensors)
            )
        return self._certificate

    @property
    def done(self) -> bool:
        """Whether the run has ended, certified or not."""
        return self._certificate.status not in _UNFINISHED and not self._is_stale()

    def solve(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Train until the run ends or this call's budget is spent. Warns unless the result is certified."""
        self._drive(Budget.parse(max_passes, max_seconds), lambda: False)
        warn_unless_certified(self._certificate)
        return self.certificate

    def step(self, closure: None = None) -> float:  # type: ignore[override]
        """Take one step of the same run, and return the objective of the model as it then is."""
        if closure is not None:
            raise TypeError("step() takes no closure: the certifier already has the losses")
        was_done = self.done
        self._drive(Budget(), lambda: True)
        if not was_done and self._certificate.status not in _UNFINISHED:
            warn_unless_certified(self._certificate)
        return self._certificate.upper

    def certify(self, max_passes: int | None = None, max_seconds: float | None = None) -> Certificate:
        """Bounds for the parameters as they are. The lower one comes from a search on a copy, and nothing changes."""
        budget = Budget.parse(max_passes, max_seconds, final=True)
        if all(self._ranks.gather(self.done)) and self._problem.reproduces(
            self._problem.probe, self._problem.fingerprint
        ):
            return self.certificate
        problem = ModelLosses(self._model, self._source, self._ranks, self._oracle_error)
        if not problem.reproduces(problem.probe, problem.fingerprint):
            raise _random_losses()
        tight = Tolerance(self._tolerance.tol / 4, self._tolerance.rtol / 4)
        run = self._new_run(problem, tight, MethodChoice.parse("auto", None, self._choice.smoothness))
        run.solver.oracle.value_calls += 1
        with problem.evaluating():
            certificate = problem.losses.lead(lambda: self._search(run, budget))
        return replace(certificate, parameter_hash=hash_tensors(problem.parameters.tensors))

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("a certifier's closures cannot be copied or pickled with it; save its state_dict() instead")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("a certifier has one parameter group: every parameter of its model that requires grad")
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The whole run, with the parameters that it covers. It loads with `torch.load(weights_only=True)`."""
        live = self._ranks.leads and not self._is_stale()
        return super().state_dict() | checkpoint.save(self._problem, self._run, self._certificate, live)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume a saved run, and put its parameters in the model. One pass checks that the data is the same."""
        self._refresh()
        self._ranks.together(lambda: checkpoint.check(state_dict, self._problem, self._run))
        checkpoint.check_data(state_dict, self._problem)
        with self._problem.evaluating():
            self._run = checkpoint.restore(state_dict, self._problem, self._run)
            self._unbudgeted = 0
            self._publish()

    def _weighting(self, problem: ModelLosses) -> Weighting:
        raise NotImplementedError

    def _wrap(self, solver: Solver, problem: ModelLosses, settings: dict[str, Any]) -> Run:
        return Run(solver, problem.names, settings)

    def _new_run(self, problem: ModelLosses, tolerance: Tolerance, choice: MethodChoice) -> Run:
        weighting, parameters = self._weighting(problem), problem.parameters
        choice.check(len(problem.names), weighting.adversary.strongly_concave)
        anchor = torch.zeros_like(problem.start) if self._anchor is None else self._anchor.to(problem.start.device)
        if len(anchor) != len(problem.start):
            raise ValueError("the trainable parameters no longer match `anchor`; make a new certifier")
        mu, adversary = number(self.weight_decay, "weight_decay"), weighting.adversary
        bounds = Problem(
            mu, adversary.domain, parameters.round, adversary, weighting.offsets,
            roundoff=problem.roundoff, oracle_error=self._oracle_error,
        )  # fmt: skip
        oracle = WeightedOracle(bounds, parameters.sizes, problem.losses, anchor)
        oracle.gradient_calls = problem.passes
        settings = {"weight_decay": mu, "anchor": describe_anchor(anchor), **weighting.settings}
        settings |= {"oracle_error": self._oracle_error, "relative_error": problem.roundoff}
        return self._wrap(Solver.create(oracle, problem.start, tolerance, choice), problem, settings)

    def _begin(self, earlier: Run | None) -> None:
        """Start the bounds afresh, from the model and the data as they are. The counts go on."""
        problem = ModelLosses(self._model, self._source, self._ranks, self._oracle_error)
        with problem.evaluating():
            run = self._new_run(problem, self._tolerance, self._choice)
        if earlier is not None:
            run.solver.oracle.gradient_calls += earlier.solver.oracle.gradient_calls
            run.solver.oracle.value_calls += earlier.solver.oracle.value_calls
            run.seconds = earlier.seconds
        self.param_groups[0]["params"] = problem.parameters.tensors
        self._problem, self._run, self._held, self._certificate = problem, run, problem.start, run.certificate()

    def _was_changed(self) -> bool:
        parameters = self._problem.parameters
        return (
            self.weight_decay != self._run.solver.oracle.problem.mu
            or not parameters.are([p for p in self._model.parameters() if p.requires_grad])
            or not torch.equal(parameters.read(), self._held)
        )

    def _is_stale(self) -> bool:
        return self._was_changed() or self._problem.inputs_changed()

    def _refresh(self) -> None:
        if any(self._ranks.gather(self._was_changed())):
            self._begin(self._run)

    def _same_data(self) -> bool:
        same = self._problem.reproduces(self._problem.probe, self._problem.fingerprint)
        self._run.solver.oracle.value_calls += 1
        return same

    def _drive(self, budget: Budget, stop: Callable[[], bool]) -> None:
        first = self._run.solver.oracle.passes - self._unbudgeted
        self._refresh()
        if not self._same_data():
            self._certificate = _void(self._certificate)
            self._begin(self._run)
            if not self._same_data():
                raise _random_losses()
        # The checks count against the budget, but always leave one pass, so that small budgets still add up.
        spent, self._unbudgeted = self._run.solver.oracle.passes - first, 0
        budget = replace(budget, passes=max(budget.passes - spent, min(budget.passes, 1)))
        with self._problem.evaluating():
            try:
                self._problem.losses.lead(lambda: self._run.drive(budget, self._board, stop))
            finally:
                self._publish()

    def _publish(self) -> None:
        """Give every rank's model the point that the leader's upper bound covers."""
        certificate, x = self._run.certificate(), self._run.solver.bracket.stored.x
        if self._ranks.size > 1 and not self._problem.losses.broken:
            certificate, x = self._ranks.gather(certificate)[0], self._ranks.broadcast(x.clone())
        elif not self._ranks.leads:
            return
        self._problem.parameters.write(x)
        self._problem.forget_input_changes()
        self._held, self._certificate = x, certificate

    def _search(self, run: Run, budget: Budget) -> Certificate:
        solver, problem = run.solver, run.solver.oracle.problem
        given = solver.oracle.value(solver.start, problem.domain.interior)
        assert given.losses is not None
        budget = replace(budget, passes=budget.passes - solver.oracle.passes)
        run.drive(budget, None, lambda: solver.bracket.refuted)
        upper, error = problem.worst(given.losses, given.ridge)
        certificate = run.certificate(Incumbent(given.x, upper if given.finite else math.inf, error, given))
        status: Status = solver.status if solver.status in (Status.BUDGET, Status.INFEASIBLE) else Status.RUNNING
        if solver.probed and certificate.gap <= self._tolerance.at(upper) and run.acceptable(given.losses):
            status = Status.CERTIFIED
        settings = {**certificate.settings, "tol": self._tolerance.tol, "rtol": self._tolerance.rtol}
        return replace(certificate, status=status, settings=settings)


def _void(certificate: Certificate) -> Certificate:
    blank: dict[str, Any] = {"weights": {}, "losses": {}, "violations": {}, "parameter_hash": ""}
    return replace(certificate, lower=-math.inf, upper=math.inf, status=Status.RUNNING, **blank)


def _random_losses() -> ValueError:
    return ValueError(
        "the losses are random: two evaluations at the same parameters differ, so no bound can hold. Remove "
        "augmentation, sampling, dropout that ignores eval mode, and drop_last with shuffling (shuffling alone is "
        "fine). If the noise is bounded, declare it as oracle_error."
    )
