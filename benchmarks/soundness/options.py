"""Vary how the user states and runs a problem: options, models, awkward data, and edits between calls."""

from typing import Any

import numpy as np

from benchmarks.soundness.cases import CLOSURES, HEADS, LOADERS, Case, Options, stored


class _Dice:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 1])

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def maybe(self, share: float, *choices: Any, otherwise: Any = None) -> Any:
        return choices[self.rng.integers(len(choices))] if self.chance(share) else otherwise


def with_options(case: Case) -> Case:
    """The case with options that its seed draws. The paper's methods keep their well-conditioned problems."""
    if case.entry == "saddle":
        return case
    dice, case, chosen = _Dice(case.seed), case.but(), {}
    if case.bias and case.entry != "head_gap" and dice.chance(0.25):
        chosen["bias_decay"] = case.mu * 10 ** dice.rng.uniform(-4 if case.method == "auto" else 0, 1)
    if case.entry in LOADERS or (case.entry in CLOSURES and dice.chance(0.2)):
        chosen |= _model_options(case, dice)
    if case.entry in ("fit_head", "refit_head"):
        chosen |= _fit_options(case, dice, chosen)
    else:
        chosen |= _run_options(case, dice, chosen)
    case.options = Options(**chosen)
    return case


def _model_options(case: Case, dice: _Dice) -> dict[str, Any]:
    readout = ["readout"] if case.entry in HEADS else []
    backbone = dice.maybe(0.9, "mlp", "cnn", "mlp", "cnn", *readout) if case.method == "auto" else None
    chosen = {"backbone": backbone, "batch_size": int(dice.rng.choice([17, 64, 1000]))}
    # The rounding of a narrow backbone depends on the batch, and the judge must see the same features.
    chosen["shuffle"] = case.entry in LOADERS and case.dtype == "float64" and dice.chance(0.15)
    if case.method == "auto" and dice.chance(0.08):
        chosen["backbone"], case.features = "rms_norm", case.features * 2.0**-12
    elif backbone != "readout":
        traps = ["hook", "tied"] if case.entry in HEADS else ["hook"] if case.entry == "from_loader" else ["view"]
        chosen["trap"] = dice.maybe(0.05, *traps)
    return chosen


def _fit_options(case: Case, dice: _Dice, model: dict[str, Any]) -> dict[str, Any]:
    rng, rows, has_classes = dice.rng, len(case.members), case.loss == "cross_entropy"
    chosen = {"standardize": dice.chance(0.35), "validation": dice.chance(0.04)}
    chosen["adjustment"] = dice.maybe(0.1, 0.3, 2.0, otherwise=0.0)
    if case.dual == "simplex" and case.method == "auto" and dice.chance(0.06):
        chosen |= {"tune": True, "standardize": False, "adjustment": 0.0}
    if case.loss in ("cross_entropy", "logistic"):
        chosen["label_smoothing"] = dice.maybe(0.15, 0.125, 0.5, otherwise=0.0)
    if has_classes and dice.chance(0.2):
        chosen["class_weight"] = rng.uniform(0.2, 5, len(case.anchor))
    if not model.get("shuffle") and dice.chance(0.25):
        chosen["sample_weight"] = 10 ** rng.uniform(-2, 2, rows)
    if case.entry == "fit_head":
        is_scaled = chosen["standardize"] or "tune" in chosen
        if has_classes and not is_scaled and "sample_weight" not in chosen:
            chosen["ignored_rows"] = dice.maybe(0.2, 1, 3, otherwise=0)
        if case.dtype != "bfloat16":
            chosen["storage"] = dice.maybe(0.3, "array", "sparse_tensor", "sparse_with_duplicates", otherwise="tensor")
        if is_scaled and case.method == "auto" and dice.chance(0.4):
            _spoil_a_column(case, dice)
    return chosen


def _spoil_a_column(case: Case, dice: _Dice) -> None:
    """Make the first column constant, nearly constant, or a timestamp."""
    noise = dice.rng.normal(size=len(case.features))
    column = dice.maybe(1, 0.1 + 0 * noise, 0.1 + 1e-6 * noise, 1.7e9 + 1e4 * noise)
    case.features, case.anchor, case.start = case.features.copy(), case.anchor.copy(), case.start.copy()
    case.features[:, 0], case.anchor[:, 0], case.start[:, 0] = stored(column, case.dtype), 0, 0


def _run_options(case: Case, dice: _Dice, model: dict[str, Any]) -> dict[str, Any]:
    edits = ["inputs", "head"] + ["backbone"] * (model.get("backbone") is not None)
    edits += ["targets"] * (case.entry != "constrained")  # new targets could make the constraints infeasible
    if case.entry == "head_gap":
        return {"edit": dice.maybe(0.6, *edits)}
    chosen = {"unproved": dice.chance(0.15)}
    if model.get("trap") is None:
        chosen |= {"edit": dice.maybe(0.2, *edits, "weight_decay"), "certify": dice.chance(0.05)}
        chosen["resume"] = case.stop is not None and dice.chance(0.5)
    if case.entry == "constrained" and case.loss == "logistic" and case.method == "auto" and dice.chance(0.5):
        chosen["rate_gap"], case.offsets = True, case.offsets.copy()
        case.offsets[-1] = -case.scales[-1] * dice.rng.choice([0.001, 0.02])
    return chosen
