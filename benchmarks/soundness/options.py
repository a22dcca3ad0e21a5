"""Vary how the user states and runs a problem: options, models, awkward data, and edits between calls."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.soundness.cases import CLOSURES, HEADS, LOADERS, Case, Options, attainable_bounds, draw, stored
from benchmarks.soundness.habits import HEAD_CALLS


class _Dice:
    def __init__(self, seed: int, stream: int = 1) -> None:
        self.rng = np.random.default_rng([seed, stream])

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def maybe(self, share: float, *choices: Any, otherwise: Any = None) -> Any:
        return choices[self.rng.integers(len(choices))] if self.chance(share) else otherwise


def case_of(seed: int, device: str = "cpu") -> Case:
    """The problem of a seed, with its options. A GPU gets fewer problems in float64, and MPS none."""
    case = draw(seed)
    if case.dtype == "float64" and (device.endswith("mps") or (device != "cpu" and seed % 2)):
        case = draw(seed, dtype="float32")
    return with_habits(with_constraint_forms(with_kinks(with_options(case, device))))


def with_kinks(case: Case) -> Case:
    """Some cases get a loss with a kink in place of their smooth one, an l1 penalty, or both."""
    dice, options = _Dice(case.seed, 4), case.options
    if case.method != "auto" or case.entry == "saddle" or options.tune or options.rate_gap:
        return case
    kinked = {"logistic": ["hinge"], "mse": ["mae", "quantile"]}.get(case.loss)
    if kinked and not options.label_smoothing and dice.chance(0.25):
        case = case.but(loss=dice.maybe(1, *kinked))
        options = replace(options, quantile=dice.maybe(case.loss == "quantile", 0.125, 0.75))
        if case.entry == "constrained":
            case.offsets = np.append(0.0, -attainable_bounds(case, dice.rng)[1:])
    if (case.entry in HEADS or not (options.logs or options.trap)) and dice.chance(0.12):
        options = replace(options, l1=case.scales[0] * 10 ** dice.rng.uniform(-4, 0))
        if case.entry in HEADS and not options.validation and dice.chance(0.4):
            case = case.but(mu=0.0)
    return case.but(options=options)


def with_constraint_forms(case: Case) -> Case:
    """Constraints may come as one vector, and the last may keep a group's mean output in a band, or at zero."""
    if case.entry != "constrained":
        return case
    dice = _Dice(case.seed, 5)
    band = dice.maybe(0.6 * (case.method == "auto" and not case.options.rate_gap), "two_sides", "equality")
    case = case.but(options=replace(case.options, stacked=dice.chance(0.5), band=band))
    if band is None:
        return case
    per_group = {name: getattr(case, name) for name in ("members", "scales", "offsets", "low", "high", "reference")}
    case = case.but(**{name: np.append(values, values[..., -1:], axis=-1) for name, values in per_group.items()})
    case.offsets[-2:] = -case.scales[-1] * dice.rng.uniform(0, 0.2, 2) * (band == "two_sides")
    return case


def with_habits(case: Case) -> Case:
    """Many cases get one, two or three of the habits that fit them. A habit may bring an edit with it."""
    dice, options = _Dice(case.seed, 2), case.options
    shares = {habit: share for habits, fits in _habits_for(case) if fits for habit, share in habits.items()}
    if not shares or not dice.chance(0.3 if case.entry in HEADS else 0.6):
        return case
    count, weights = min(len(shares), dice.maybe(1, 1, 2, 2, 3, 3)), np.array(list(shares.values()), dtype=float)
    habits = tuple(map(str, dice.rng.choice(list(shares), count, replace=False, p=weights / weights.sum())))
    if "autocast_entered" in habits:  # autocast does not reach other threads, and a head's wrapper may not take it
        habits = tuple(habit for habit in habits if habit not in ("worker_thread", "cond", *HEAD_CALLS))
    if "small_batches" in habits:
        options = replace(options, batch_size=3)
    for habit, edit in {"autocast_entered": "autocast", "array_edited": "array", "slots_edited": "scale"}.items():
        if habit in habits:
            options = replace(options, edit=edit)
    return case.but(options=replace(options, habits=habits))


def _habits_for(case: Case) -> list[tuple[dict[str, float], bool]]:
    """Habits with their shares, and whether the case can have them without leaving the judge's problem."""
    options, entry = case.options, case.entry
    if case.method != "auto" or entry == "saddle":
        return []
    certifies, on_cpu = entry not in HEADS, options.device == "cpu"
    has_layers = entry != "fit_head" and options.backbone != "readout" and options.unused != "cached"
    is_telling = case.units == "unit" and options.backbone != "rms_norm"  # features large enough for noise to matter
    plain_head = certifies and not (options.trap or options.style or options.autocast)
    may_edit = certifies and options.edit is None and options.trap is None
    rescales = not (entry == "constrained" or options.tiny)  # other features could make the constraints infeasible
    unrepeatable = ("dropout_left_on", "rare_flip", "state_in_a_buffer", "state_in_an_attribute")
    return [
        ({"own_train": 2, "observer": 3, "idle_draw": 1, "cudnn_flags": 1}, has_layers),
        ({"half_layer": 3, "frozen_merge": 3}, has_layers and rescales),
        (dict.fromkeys(unrepeatable, 0.7), has_layers and is_telling),
        ({"cond": 0.1}, has_layers and on_cpu and not options.autocast),
        ({"trained_merge": 0.5}, has_layers and certifies),
        ({"worker_thread": 1.5}, has_layers and certifies and on_cpu and not options.autocast),
        ({"jvp": 1, "reentrant_checkpoint": 1}, plain_head and options.unused != "cached"),
        ({"hidden_choice": 1.5}, certifies or (case.loss == "huber" and not options.l1)),
        ({"nan_once": 1.5, "error_once": 1, "interrupt_once": 1, "raises_far_away": 1.5}, certifies),
        ({"second_thread": 0.3}, entry != "fit_head" and on_cpu),
        ({"all_rows": 2}, entry in ("mapping", "sequence", "constrained") and has_layers and len(case.scales) <= 8),
        ({"small_batches": 2}, entry in LOADERS and len(case.members) < 80),
        ({"augmenting_loader": 1}, entry == "from_loader" and is_telling),
        ({"damaged_checkpoint": 1.5}, certifies),
        ({"array_edited": 1.5, "slots_edited": 1.5}, may_edit),
        ({"autocast_entered": 4}, may_edit and has_layers and case.dtype == "float32" and not options.autocast),
    ]


def with_options(case: Case, device: str = "cpu") -> Case:
    """The case with options that its seed draws. The paper's methods keep their well-conditioned problems."""
    dice, case, chosen = _Dice(case.seed), case.but(), {"device": device}
    if case.entry != "saddle":
        if case.entry in LOADERS or (case.entry in CLOSURES and dice.chance(0.6)):
            chosen |= _model_options(case, dice, device)
        may_be_tiny = case.method == "auto" and case.units == "unit" and case.entry != "constrained"
        if may_be_tiny and chosen.get("backbone") is None and dice.chance(0.2):
            chosen["tiny"] = True
            _make_tiny(case, dice)
        if case.bias and case.entry != "head_gap" and not chosen.get("unused") and dice.chance(0.25):
            chosen["bias_decay"] = case.mu * 10 ** dice.rng.uniform(-4 if case.method == "auto" else 0, 1)
        chosen |= (_fit_options if case.entry in ("fit_head", "refit_head") else _run_options)(case, dice, chosen)
    stays_on_host = device != "cpu" and chosen.get("storage", "tensor") != "tensor"  # the device's autocast misses it
    if case.dtype == "float32" and chosen.get("unused") != "cached" and not stays_on_host and dice.chance(0.3):
        chosen |= _autocast_options(case, dice, chosen)
    if device != "cpu":
        chosen |= _device_options(case, dice, chosen)
    case.options = Options(**chosen)
    return case


def _model_options(case: Case, dice: _Dice, device: str) -> dict[str, Any]:
    is_head = case.entry in HEADS
    backbones = ["mlp", "cnn"] * 2 + ["readout"] * is_head
    backbone = dice.maybe(0.8, *backbones) if case.method == "auto" else None
    chosen = {"backbone": backbone, "batch_size": int(dice.rng.choice([17, 64, 1000]))}
    # The rounding of a narrow backbone depends on the batch, and the judge must see the same features.
    chosen["shuffle"] = case.entry in LOADERS and case.dtype == "float64" and dice.chance(0.15)
    if case.method == "auto" and dice.chance(0.08):
        chosen["backbone"], case.features = "rms_norm", case.features * 2.0**-12
    elif is_head and backbone != "readout":
        chosen["trap"] = dice.maybe(0.07, "hook", "tied", "cache", "stale_cache")
    elif not is_head:
        traps = ["hook", "view", "alias", "detach", "cache", "stale_cache", "buffer"]
        chosen["trap"] = dice.maybe(0.2, *traps, *["numpy"] * (device == "cpu" and case.dtype != "bfloat16"))
    if not is_head and chosen.get("trap") is None:
        chosen["style"] = dice.maybe(0.45, "in_place", "in_place", "views", "einsum")
        of_backbone = [] if chosen["backbone"] is None else ["no_grad"] + ["cached"] * (case.entry in CLOSURES)
        chosen["unused"] = dice.maybe(0.2, "spare", *of_backbone)
    return chosen


def _make_tiny(case: Case, dice: _Dice) -> None:
    """Classes far apart, or targets that a head nearly meets, under a weak ridge."""
    rng = dice.rng
    if case.loss in ("mse", "huber"):
        noise = 10 ** rng.uniform(-3, -2) * rng.normal(size=len(case.targets))
        case.targets = stored(0.5 * case.bias + 0.1 * case.features @ rng.normal(size=case.width) + noise, case.dtype)
    else:
        centres = 10 * rng.normal(size=(len(case.anchor) + 1, case.width))
        centres[1] = -centres[0]
        case.features = stored(case.features + centres[case.targets.astype(int)], case.dtype)
    case.mu, case.offsets, case.anchor = 1e-6 * case.scales[0], 0 * case.offsets, 0 * case.anchor


def _autocast_options(case: Case, dice: _Dice, chosen: dict[str, Any]) -> dict[str, Any]:
    has_network = case.entry not in ("fit_head", "saddle") and chosen.get("backbone") != "readout"
    places = ["call"] + ["model"] * has_network + ["closure"] * (case.entry in CLOSURES)
    fits_float16 = np.abs(case.features).max() < 100 and np.abs(case.targets).max() < 100 and case.scales[0] == 1
    half = "float16" if fits_float16 and case.units == "unit" and dice.chance(0.3) else "bfloat16"
    return {"autocast": dice.maybe(1, *places), "half": half}


def _device_options(case: Case, dice: _Dice, chosen: dict[str, Any]) -> dict[str, Any]:
    return {
        "tf32": chosen["device"].endswith("cuda") and dice.chance(0.7),
        "data_on_host": case.entry in (*LOADERS, "fit_head") and dice.chance(0.5),
        "default_device": not chosen.get("shuffle") and dice.chance(0.15),  # torch cannot shuffle under one
    }


def _fit_options(case: Case, dice: _Dice, model: dict[str, Any]) -> dict[str, Any]:
    rng, rows, has_classes = dice.rng, len(case.members), case.loss == "cross_entropy"
    chosen = {"standardize": dice.chance(0.35), "validation": dice.chance(0.04)}
    chosen["adjustment"] = dice.maybe(0.1, 0.3, 2.0, otherwise=0.0)
    if case.dual == "simplex" and case.method == "auto" and dice.chance(0.2):
        chosen |= {"tune": True, "standardize": False, "adjustment": 0.0} | _search_options(case, dice, model | chosen)
    if has_classes and dice.chance(0.2):
        chosen["class_weight"] = rng.uniform(0.2, 5, len(case.anchor))
    if case.loss in ("cross_entropy", "logistic") and not (chosen.get("limits") and "class_weight" in chosen):
        chosen["label_smoothing"] = dice.maybe(0.5 if "class_weight" in chosen else 0.15, 0.125, 0.5, otherwise=0.0)
    chosen["saved"] = dice.chance(0.1)
    chosen["cache"] = case.entry == "refit_head" and dice.chance(0.05)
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


def _search_options(case: Case, dice: _Dice, chosen: dict[str, Any]) -> dict[str, Any]:
    search = {}
    if not (chosen["validation"] or chosen.get("shuffle")):
        search["folds"] = dice.maybe(0.4, "count", "ids", "pairs")
    if case.loss in ("cross_entropy", "logistic") and (case.members.sum(1) == 1).all():
        of_two_classes = ["selection_rate", "recall", "precision"] * (len(case.anchor) <= 2)
        if dice.chance(0.45):
            search["limits"] = dice.maybe(
                len(case.scales) > 1, "floors", "accuracy", *of_two_classes, otherwise="floors"
            )
        elif not chosen.get("shuffle"):
            search["infer_groups"] = dice.maybe(0.6, "some", "all")
    return search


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
    logs = ["item", "accuracy", "numpy"] + ["branch"] * 3 * (case.loss == "huber")
    is_cheap = len(case.scales) <= 4 and case.method == "auto"  # code that reads its values is recorded at every pass
    chosen = {"logs": dice.maybe((0.5 if case.loss == "huber" else 0.2) * (1 if is_cheap else 0.1), *logs)}
    is_weighable = case.entry in ("mapping", "sequence", "pieces") and case.dtype == "float64"
    if case.loss == "cross_entropy" and is_weighable and dice.chance(0.4):
        chosen |= {"class_weight": dice.rng.integers(1, 20, len(case.anchor)) / 4, "label_smoothing": 0.125}
    if model.get("trap") is None:
        edits = ["head"] if model.get("unused") == "cached" else edits
        edits += ["weight_decay", "scale", "cap", "cap"] + ["flag", "flag"] * (case.loss != "huber")
        edit = dice.maybe(0.35, *edits)
        chosen |= {"edit": edit, "edit_before_loading": edit not in (None, "head", "weight_decay") and dice.chance(0.4)}
        chosen |= {"certify": dice.chance(0.05), "resume": case.stop is not None and dice.chance(0.5)}
    if case.entry == "constrained" and case.loss == "logistic" and case.method == "auto" and dice.chance(0.5):
        chosen["rate_gap"], case.offsets = True, case.offsets.copy()
        case.offsets[-1] = -case.scales[-1] * dice.rng.choice([0.001, 0.02])
    return chosen
