"""Run torch_ct on the paper's problems, through its public API and from zero parameters."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

import torch_ct
from benchmarks.paper.cutting_planes import Run
from benchmarks.paper.duals import BoxDual
from benchmarks.paper.losses import BilinearLosses, LogisticLosses
from benchmarks.paper.objective import Problem
from torch_ct.proof.program import Program


class Recorder:
    """Keeps the course of the gap, as a `writer`, and the time spent in the oracles.

    An oracle call is a whole forward pass, with its backward pass if it has one. The kernels are the part of that
    spent in NumPy and SciPy, which leaves out autograd and the loading of the parameters.
    """

    def __init__(self):
        self.steps, self.latest = {}, {}
        self.seconds = {"oracle": 0.0, "kernel": 0.0}

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.latest["certificate/gap" if tag == "search/gap" else tag] = value  # until convexity is probed
        self.steps[step] = tuple(map(self.latest.get, ("calls/gradient", "calls/value", "certificate/gap")))

    def timed(self, kind: str, function):
        def call(*arguments):
            start = time.process_time()
            result = function(*arguments)
            self.seconds[kind] += time.process_time() - start
            return result

        return call

    def solve(self, certifier) -> torch_ct.Certificate:
        """The public API does not say when an oracle call begins, so the clock is put on two private methods."""
        clocks = {name: self.timed("oracle", getattr(Program, name)) for name in ("values", "weighted")}
        with patch.multiple(Program, **clocks):
            return certifier.solve()

    def run(self, x: torch.Tensor, weights, certificate: torch_ct.Certificate) -> Run:
        history = [row for row in self.steps.values() if None not in row]
        history.append((certificate.gradient_calls, certificate.value_calls, certificate.gap))
        return Run(x.detach().numpy().ravel(), np.array(weights), history, *self.seconds.values())


class _Losses(torch.autograd.Function):
    """The baselines' own oracle as a torch function. SciPy's sparse products are far faster than torch's on a CPU."""

    @staticmethod
    def forward(context, x, losses, recorder):
        context.losses, context.recorder = losses, recorder
        context.state = recorder.timed("kernel", losses.forward)(x.detach().numpy())
        return torch.from_numpy(recorder.timed("kernel", losses.values)(context.state))

    @staticmethod
    def backward(context, weights):
        gradient = context.recorder.timed("kernel", context.losses.gradient)(context.state, weights.numpy())
        return torch.from_numpy(gradient), None, None


def _uncertainty(dual):
    if dual.rho:
        return torch_ct.L1Penalty(dual.rho, reference=dual.shares)
    return torch_ct.ChiSquarePenalty(dual.nu, reference=dual.shares) if dual.nu else None


def through_closures(problem: Problem, **options) -> Run:
    """A closure for each group gives `auto` its cheap Jacobian; the paper's methods take all groups in one."""
    recorder, dual = Recorder(), problem.dual
    model = torch.nn.ParameterList([torch.zeros(problem.losses.size, dtype=torch.float64)])
    options |= {"weight_decay": problem.mu, "writer": recorder}

    def each_group():
        parts = map(problem.losses.only, range(problem.losses.count))
        return [lambda part=part: _Losses.apply(model[0], part, recorder)[0] for part in parts]

    if isinstance(dual, BoxDual):
        objective, *others = each_group()
        constraints = {f"constraint {j}": (closure, dual.bound) for j, closure in enumerate(others)}
        certifier = torch_ct.ConstrainedCertifier(model, objective, constraints, max_multiplier=dual.high, **options)
        certificate = recorder.solve(certifier)
        return recorder.run(model[0], [1.0, *(certificate.weights[name] for name in constraints)], certificate)
    closures = partial(_Losses.apply, model[0], problem.losses, recorder) if "method" in options else each_group()
    certificate = recorder.solve(torch_ct.GroupDROCertifier(model, closures, uncertainty=_uncertainty(dual), **options))
    return recorder.run(model[0], list(certificate.weights.values()), certificate)


def through_head(problem: Problem, **options) -> Run:
    recorder, losses = Recorder(), problem.losses
    fit = torch_ct.fit_head(
        losses.features if losses.size > 1000 else losses.features.toarray(),
        losses.labels,
        losses.members,
        loss="logistic",
        bias=False,  # The features have an intercept column.
        weight_decay=problem.mu,
        uncertainty=_uncertainty(problem.dual),
        writer=recorder,
        **options,
    )
    return recorder.run(fit.head.weight, list(fit.certificate.weights.values()), fit.certificate)


def through_saddle(problem: Problem, **options) -> Run:
    recorder, dual = Recorder(), problem.dual
    spectrum, h, C = map(torch.from_numpy, (problem.losses.spectrum + problem.mu, problem.losses.h, problem.losses.C))
    if options.get("method") == "two_point":
        options["best_response"] = lambda x: (C @ x / dual.nu).clamp(dual.low, dual.high)
    result = torch_ct.solve_saddle(
        lambda x, y: (spectrum * x / 2 - h) @ x + y @ (C @ x - dual.nu / 2 * y),
        torch.zeros_like(h),
        torch_ct.Box([dual.low] * len(C), dual.high),
        strong_convexity=problem.mu,
        writer=recorder,
        **options,
    )
    return recorder.run(result.x, [1.0, *result.y.tolist()], result.certificate)


def _options(problem: Problem, method: str) -> dict:
    """The paper's methods know L, as they do there. `auto` is told nothing."""
    if method == "auto":
        return {}
    if method == "two-point":
        name, choices = "two_point", {"coupling": problem.coupling, "inner": "closed_form"}
    else:
        choice = method.partition("-")[2]
        name, choices = "transport", {"variant" if choice == "stated" else "centre": choice} if choice else {}
    return {"method": name, "method_options": choices, "smoothness": problem.smoothness}


def solve(problem: Problem, method: str, tol: float) -> Run:
    """`method` is "auto", "two-point", "ct" (practical), "ct-stated", or "ct-" and the name of a centre."""
    if isinstance(problem.losses, BilinearLosses):
        through = through_saddle
    elif method == "auto" and isinstance(problem.losses, LogisticLosses) and not isinstance(problem.dual, BoxDual):
        through = through_head
    else:
        through = through_closures
    return through(problem, tol=tol, rtol=0.0, **_options(problem, method))
