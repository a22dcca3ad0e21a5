"""What the certifiers claim of a case: step by step, through a checkpoint, and after an edit."""

import io
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_ct
from benchmarks.soundness.cases import KINKED, Case
from benchmarks.soundness.judge import Claim, restated
from benchmarks.soundness.models import autocast, exactly, linear, matrix
from benchmarks.soundness.observing import claim_of, observed
from benchmarks.soundness.user import BUDGET, User, uncertainty

_SHORT_BUDGET = 400  # passes, for a run that may creep toward a stationary point, or along its rounding
_SHORTEST_BUDGET = 45  # passes, where each may record the user's code again, as with most habits
_DRAFT_BUDGET = 80  # passes, on the losses that an edit will replace


def certifier_claims(case: Case, **options: Any) -> Iterator[Claim]:
    may_creep = case.options.rate_gap or case.loss in KINKED or case.dtype != "float64"
    habits, script = case.options.habits, _Script(User(case), options)
    is_costly = habits or (may_creep and (case.options.logs or case.options.trap))
    budget = _SHORTEST_BUDGET if is_costly else _SHORT_BUDGET if may_creep else BUDGET
    first_budget = min(budget, _DRAFT_BUDGET) if script.user.is_draft else budget
    if case.options.certify:
        yield from script.claims(lambda: script.certifier.certify(max_passes=first_budget))
    for _ in range(case.stop or 0):
        if script.user.call(lambda: script.certifier.done):
            break
        yield from script.claims(script.certifier.step)
    if case.options.resume:
        checkpoint, script = script.checkpoint(), _Script(User(case), options)
        yield from script.claims(lambda: script.certifier.load_state_dict(checkpoint))
    if "damaged_checkpoint" in habits:
        checkpoint = _damaged(script.checkpoint(), np.random.default_rng(case.seed))
        yield from script.claims(lambda: script.load_or_decline(checkpoint, script.user))
    yield from script.claims(lambda: script.solve_within(first_budget))
    if case.options.edit is None:
        return
    if case.options.edit_before_loading:
        checkpoint, saver, user = script.checkpoint(), script.user, User(case)
        user.edit()
        script = _Script(user, options)
        yield from script.claims(lambda: script.load_or_decline(checkpoint, saver))
    else:
        script.edit()
        if habits and case.seed % 2:  # a step has the least time to notice
            yield from script.claims(script.certifier.step)
        elif case.options.edit != "head":  # a certificate names the head that it is about, and `matches` tells a change
            yield from script.claims(lambda: None)
    yield from script.claims(lambda: script.certifier.solve(max_passes=budget))


def _damaged(checkpoint: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Without one of its entries, at any depth."""
    places, parts = [], [checkpoint]
    for part in parts:
        places += [(part, key) for key in part] if isinstance(part, dict) else []
        inner = part.values() if isinstance(part, dict) else part
        parts += [value for value in inner if isinstance(value, dict | list | tuple)]
    table, key = places[rng.integers(len(places))]
    del table[key]
    return checkpoint


class _Script:
    """A user, the closures that they wrote, and the certifier that they made of them."""

    def __init__(self, user: User, options: dict[str, Any]) -> None:
        self.user, case = user, user.case
        rows = [np.flatnonzero(column) for column in case.members.T]
        self.parts = [np.array_split(own, 1 + (case.entry == "pieces")) for own in rows]
        if case.options.unused == "cached":
            with torch.no_grad():
                self.cached = user.model.eval().backbone(user.inputs)
            user.model.train()
        options = options | {"weight_decay": self._weight_decay(), "anchor": self._anchor()}
        if case.options.l1:
            options["l1"] = {"head.weight": case.options.l1}
        self.certifier = user.call(lambda: self._certifier(options))

    def claims(self, call: Callable[[], object]) -> Iterator[Claim]:
        """The claim after a call. A draft's losses are not the case's, so nothing is claimed of it."""
        user = self.user
        result = user.call(call)
        is_certificate = isinstance(result, torch_ct.Certificate)
        certificate = result if is_certificate else user.call(lambda: self.certifier.certificate)
        if user.is_draft:
            return
        case, batches = user.case, user.batches()
        # A row in two groups runs twice, and may round differently.
        if case.entry not in ("from_loader", "vector") and "all_rows" not in user.habits:
            batches = [part for parts in self.parts for part in parts]
            members = np.repeat(np.eye(len(self.parts), dtype=bool), case.members.sum(0), axis=0)
            case = case.but(targets=case.targets[np.concatenate(batches)], members=members)
        claim = observed(claim_of(case, certificate), user, batches, self._forward, self._own_losses)
        if isinstance(result, float) and result < claim.upper:  # what a step returns must not be stale
            yield restated(claim, lower=-np.inf, upper=result, status="running", covers_rounding=False)
        yield claim

    def solve_within(self, budget: int) -> torch_ct.Certificate:
        certificate = self.certifier.certificate
        return self.certifier.solve(max_passes=max(budget - certificate.gradient_calls - certificate.value_calls, 0))

    def checkpoint(self) -> dict[str, Any]:
        torch.save(self.user.call(self.certifier.state_dict), file := io.BytesIO())
        file.seek(0)
        return torch.load(file, weights_only=True)

    def load_or_decline(self, checkpoint: dict[str, Any], saver: User) -> None:
        """A checkpoint that is damaged, or of other losses, may be refused, with the model as it was."""
        before = matrix(self.user.model.head)
        try:
            self.certifier.load_state_dict(checkpoint)
            self.user.has_loaded(saver)
        except ValueError:
            if not np.array_equal(matrix(self.user.model.head), before):
                raise

    def edit(self) -> None:
        user = self.user
        user.edit()
        if user.case.options.edit == "weight_decay":
            user.case = user.case.but(mu=3 * user.case.mu)
            self.certifier.weight_decay = self._weight_decay()

    def _weight_decay(self) -> Any:
        case = self.user.case
        return case.mu if case.options.bias_decay is None else {"weight": case.mu, "head.bias": case.options.bias_decay}

    def _anchor(self) -> list[Tensor]:
        case = self.user.case
        head = {f"head.{name}": tensor for name, tensor in linear(case, case.anchor).named_parameters()}
        return [
            head.get(name, torch.zeros(p.shape)) for name, p in self.user.model.named_parameters() if p.requires_grad
        ]

    def _certifier(self, options: dict[str, Any]) -> Any:
        case, model = self.user.case, self.user.model
        form = self._pieces if case.entry == "pieces" else lambda group: next(self._pieces(group))
        closures = {group: partial(form, group) for group in range(len(case.scales))}
        if case.entry == "constrained":
            constraints = self._constraints(closures)
            return torch_ct.ConstrainedCertifier(
                model, closures[0], constraints, max_multiplier=case.max_multiplier, **options
            )
        options |= {"uncertainty": uncertainty(case), "offsets": case.offsets}
        if case.entry == "from_loader":
            return torch_ct.GroupDROCertifier.from_loader(model, self.user.loader(), self._row_losses, **options)
        forms = {"sequence": list(closures.values()), "vector": self._vector}
        return torch_ct.GroupDROCertifier(model, forms.get(case.entry, closures), **options)

    def _constraints(self, closures: dict[int, Callable[[], Tensor]]) -> dict[Any, Any]:
        case = self.user.case
        highs = -case.offsets[: len(closures) - bool(case.options.band)]
        lows, groups = np.full(len(highs), -np.inf), range(1, len(highs))
        lows[-1] = case.offsets[-1] if case.options.band else -np.inf
        if case.options.stacked:
            bound = (lows[1:], highs[1:]) if case.options.band else torch.tensor(highs[1:])
            return {"all": (lambda: torch.stack([closures[group]() for group in groups]), bound)}
        return {g: (closures[g], highs[g] if lows[g] == -np.inf else (lows[g], highs[g])) for g in groups}

    def _autocast(self) -> Any:
        options = self.user.case.options
        return autocast(options, self.user.device) if options.autocast == "closure" else nullcontext()

    def _forward(self, rows: np.ndarray) -> Tensor:
        if self.user.case.options.unused == "cached":
            return self.user.model.head(self.cached[torch.tensor(rows, device="cpu")])
        if "all_rows" in self.user.habits:
            return self.user.forward(np.arange(len(self.user.inputs)))[torch.tensor(rows, device="cpu")]
        return self.user.forward(rows)

    def _targets(self, rows: np.ndarray) -> Tensor:
        return self.user.targets[torch.tensor(rows, device="cpu")].to(self.user.device)

    def _row_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return float(self.user.case.scales[0]) * self.user.loss(outputs, targets)

    def _vector(self) -> Tensor:
        with self._autocast():
            return self.user.group_losses(self._forward(np.arange(len(self.user.inputs))))

    def _pieces(self, group: int) -> Iterator[Tensor]:
        for rows in self.parts[group]:
            with self._autocast():
                piece = self._piece(group, rows)
            yield float(self.user.case.scales[group]) * piece

    def _piece(self, group: int, rows: np.ndarray) -> Tensor:
        user, case = self.user, self.user.case
        outputs, targets = self._forward(rows), self._targets(rows)
        if case.options.rate_gap and group == len(case.scales) - 1:
            if user.is_draft:
                return 0 * outputs.sum()
            first = self.parts[0][0]
            return _miss_rate(outputs, targets) - _miss_rate(self._forward(first), self._targets(first))
        if case.options.band and group >= len(case.scales) - 2:
            return outputs[:, 0].mean() * (-1 if group == len(case.scales) - 1 else 1)
        if case.entry in ("sequence", "constrained"):
            return user.loss(outputs, targets, "mean")
        own, weights = case.members[:, group], case.options.class_weight
        mass = own.sum() if weights is None else weights[case.targets[own]].sum()
        return user.loss(outputs, targets).sum() / float(mass)

    def _own_losses(self) -> np.ndarray:
        case = self.user.case
        if case.entry == "vector":
            return exactly(self._vector())
        if case.entry != "from_loader":
            return np.array([sum(map(exactly, self._pieces(group))) for group in range(len(self.parts))])
        losses = [exactly(self._row_losses(self._forward(rows), self._targets(rows))) for rows in self.user.batches()]
        return np.concatenate(losses) @ case.members / case.members.sum(0)


def _miss_rate(outputs: Tensor, targets: Tensor) -> Tensor:
    return ((1 - 2 * targets) * outputs[:, 0]).sigmoid().mean()
