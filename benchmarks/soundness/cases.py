"""Small seeded saddle problems, in NumPy alone. All have one form, with x an outputs x columns matrix:

min over x, max over y of  y @ (scales * mean row losses of each group + offsets) + mu/2 |x - anchor|^2 - penalty(y)

`draw` gives the plain problem, and `options.with_options` varies how the user states and runs it.
"""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Shares of the problems, in percent. The cheapest entries have most, which keeps a long run affordable.
CLOSURES = {"mapping": 3, "sequence": 3, "vector": 4, "pieces": 3, "constrained": 4}
LOADERS = {"from_loader": 5, "refit_head": 22, "head_gap": 3}
ENTRIES = {"fit_head": 51, **CLOSURES, "saddle": 2, **LOADERS}
HEADS = ("fit_head", "refit_head", "head_gap")
UNCERTAINTIES = ("simplex", "cvar", "chi_square", "l1", "kl")
KINKED = ("hinge", "mae", "quantile")
_LOSSES = {"cross_entropy": 4, "logistic": 4, "mse": 4, "huber": 1}
_FAVOURED_LOSSES = {"saddle": {"linear": 4}, "constrained": {"logistic": 14}}  # non-convex constraints need the latter
_STRUCTURES = ("plain", "uneven", "single_rows", "duplicates", "overlapping", "one_group", "many")
_MANTISSA_BITS = {"float64": 53, "float32": 24, "bfloat16": 8}


@dataclass(frozen=True)
class Options:
    """How the user states and runs a problem.

    `storage` is the form of the features. `backbone` names the frozen layers under the head, `style` a way to write
    the head, and `trap` something in the user's code for which the library may refuse the job. `unused` names
    trainable parameters that get no gradient. `autocast` says where the user has turned it on, for the dtype `half`.
    `edit` is what changes between two calls, or before a checkpoint is loaded, and `resume` moves the run to a new
    certifier through a checkpoint. `logs` is how convex closures read their own values. With `rate_gap`, the last
    constraint is on a difference of smooth error rates, which is not convex. `tiny` losses end near 1e-4 or under.
    With `tune`, `folds` is their form, `limits` the rate that is limited, and `infer_groups` says which labels are
    missing. A `saved` fit is judged after it was loaded again. `options.with_habits` draws the `habits`.
    `stacked` constraints are one closure that returns a vector. With `band`, the last two are the sides of one
    constraint on a group's mean output.
    """

    standardize: bool = False
    bias_decay: float | None = None
    label_smoothing: float = 0.0
    sample_weight: np.ndarray | None = field(default=None, repr=False)
    class_weight: np.ndarray | None = None
    adjustment: float = 0.0
    ignored_rows: int = 0
    validation: bool = False
    tune: bool = False
    folds: str | None = None
    limits: str | None = None
    infer_groups: str | None = None
    saved: bool = False
    storage: str = "tensor"
    backbone: str | None = None
    batch_size: int = 64
    shuffle: bool = False
    trap: str | None = None
    edit: str | None = None
    edit_before_loading: bool = False
    resume: bool = False
    certify: bool = False
    logs: str | None = None
    rate_gap: bool = False
    style: str | None = None
    unused: str | None = None
    autocast: str | None = None
    half: str = "bfloat16"
    tiny: bool = False
    cache: bool = False
    device: str = "cpu"
    tf32: bool = False
    data_on_host: bool = False
    default_device: bool = False
    quantile: float | None = None
    l1: float = 0.0
    stacked: bool = False
    band: str | None = None
    habits: tuple[str, ...] = ()


@dataclass
class Case:
    """`members` is rows x groups. y has `low <= y <= high`, sums to one unless `dual` is a box or a polytope, and
    has `A y <= b` in a polytope. `region` confines x to a box or a ball of `radius`. `stop` is an early stopping point.
    `scaling` is the shift and scale of the columns that a tuned fit says it chose.
    """

    seed: int
    entry: str
    method: str
    dtype: str
    loss: str
    units: str
    structure: str
    dual: str
    region: str | None
    bias: bool
    stop: int | None
    tol: float = 1e-6
    method_options: dict[str, Any] = field(default_factory=dict)
    features: np.ndarray = field(init=False, repr=False)
    targets: np.ndarray = field(init=False, repr=False)
    members: np.ndarray = field(init=False, repr=False)
    scales: np.ndarray = field(init=False, repr=False)
    offsets: np.ndarray = field(init=False, repr=False)
    anchor: np.ndarray = field(init=False, repr=False)
    start: np.ndarray = field(init=False, repr=False)
    reference: np.ndarray = field(init=False, repr=False)
    low: np.ndarray = field(init=False, repr=False)
    high: np.ndarray = field(init=False, repr=False)
    A: np.ndarray = field(init=False, repr=False)
    b: np.ndarray = field(init=False, repr=False)
    mu: float = field(init=False)
    strength: float = 0.0
    radius: float = 0.0
    max_multiplier: float | None = None
    scaling: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    options: Options = field(default_factory=Options)

    def but(self, **changes: Any) -> "Case":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def width(self) -> int:
        return self.features.shape[1]

    @property
    def design(self) -> np.ndarray:
        """The features, with a column of ones if there is a bias."""
        return np.column_stack([self.features, np.ones(len(self.features))]) if self.bias else self.features


def draw(seed: int, **fixed: Any) -> Case:
    """The problem of this seed. `fixed` overrides the choices that `Case` takes as arguments."""
    rng = np.random.default_rng(seed)

    def pick(name: str, options: Any) -> Any:
        shares = np.array(list(options.values())) if isinstance(options, dict) else np.ones(len(options))
        return fixed.pop(name, list(options)[rng.choice(len(shares), p=shares / shares.sum())])

    entry = pick("entry", ENTRIES)
    methods = {"auto": 96, "transport": 2.5, "two_point": 0 if entry == "constrained" else 1.5}
    method = pick("method", ["auto"] if entry == "head_gap" else methods)
    duals = UNCERTAINTIES + (("simplex", "box", "box", "polytope", "polytope") if entry == "saddle" else ("simplex",))
    duals = {"constrained": ["box"], "head_gap": ["simplex"]}.get(entry, duals)
    dual = pick("dual", ["chi_square", "kl"] if method == "two_point" else duals)
    region = pick("region", {None: 4, "box": 1, "ball": 1} if entry == "saddle" else [None])
    # The paper's methods pay for the root of the condition number, and a general f for each dual dimension.
    easy = method != "auto" or entry == "saddle"
    case = Case(
        seed,
        entry,
        method,
        pick("dtype", {"float64": 60, "float32": 33, "bfloat16": 7}),
        pick("loss", _LOSSES | _FAVOURED_LOSSES.get(entry, {})),
        pick("units", ["unit"] if easy else {"unit": 6, "small": 1, "mixed": 1, "shifted": 1, "raw": 1}),
        pick("structure", _STRUCTURES[: -2 if entry == "constrained" else -1 if easy else None]),
        dual,
        region,
        pick("bias", {True: 3, False: 1}),
        pick("stop", {None: 3, int(rng.integers(1, 25)): 1}),
        pick("tol", {1e-6: 8, 1e-3: 1, 1e-8: 0 if easy else 1}),
    )
    variant = str(rng.choice(["practical", "practical", "geometric", "stated"]))
    case.method_options = fixed.pop("method_options", {"variant": variant} if method == "transport" else {})
    if fixed:
        raise TypeError(f"unknown choices: {sorted(fixed)}")
    _add_groups(case, rng, int(rng.integers(2, 4 if easy else 7)))
    _add_data(case, rng, easy)
    _add_objective(case, rng, easy)
    return case


def _add_groups(case: Case, rng: np.random.Generator, count: int) -> None:
    many = int(rng.integers(8, 80 if case.entry in (*HEADS, "vector") else 16))
    count = {"one_group": 1, "many": many}.get(case.structure, count)
    sizes = rng.integers(1, 4, count) if case.structure == "many" else rng.integers(4, 25, count)
    if case.structure in ("uneven", "single_rows"):
        sizes[0], sizes[1:] = 100, 1 if case.structure == "single_rows" else rng.integers(2, 6, count - 1)
    sizes[0] += 3
    members = np.repeat(np.eye(count, dtype=bool), sizes, axis=0)
    if case.structure == "overlapping":
        members |= rng.random(members.shape) < 0.3
    case.members = np.column_stack([members, members[:, -1]]) if case.structure == "duplicates" else members


def _add_data(case: Case, rng: np.random.Generator, easy: bool) -> None:
    rows, width = len(case.members), int(rng.integers(1, 5 if easy else 9))
    classes = int(rng.integers(2, 5))
    outputs = classes if case.loss == "cross_entropy" else 1
    group = case.members.argmax(1)
    features = rng.normal(size=(rows, width)) + 0.5 * rng.normal(size=(group.max() + 1, width))[group]
    scores = features @ rng.normal(size=(width, outputs)) + rng.choice([0.0, 0.3, 2.0]) * rng.normal(size=(rows, 1))
    if case.loss == "cross_entropy":
        case.targets = (scores + rng.choice([0.0, 1.0]) * rng.normal(size=scores.shape)).argmax(1)
        case.targets[:classes] = np.arange(classes)
    elif case.loss == "logistic":
        case.targets = (scores[:, 0] > 0).astype(float)
        case.targets[:2] = 0, 1
    else:
        case.targets = stored(scores[:, 0] * (10 ** rng.uniform(0, 3) if case.units == "raw" else 1), case.dtype)
    units = {"small": (-4, -2), "mixed": (-2, 2), "raw": (0, 6)}.get(case.units, (0, 0))
    features = features * 10 ** rng.uniform(*units, width) + (30 if case.units == "shifted" else 0)
    case.features = stored(features, case.dtype)
    shape = outputs, width + case.bias
    size = 1 / np.maximum(np.abs(case.design).max(0), 1)
    case.anchor = stored(rng.normal(size=shape) * size * (rng.random() < 0.25), case.dtype)
    case.start = stored(rng.normal(size=shape) * size * (rng.random() < 0.5), case.dtype)


def _add_objective(case: Case, rng: np.random.Generator, easy: bool) -> None:
    count = case.members.shape[1]
    scale = 1.0 if case.entry in HEADS or rng.random() < 0.75 else 10 ** rng.uniform(-8, 8)
    case.scales, case.tol = np.full(count, scale), case.tol * scale
    case.mu = scale * 10 ** rng.uniform(*((-1, 0.5) if easy else (-6, 0)))
    case.offsets = scale * rng.normal(size=count) * rng.choice([0, 0, 0.1, 1])
    case.reference = rng.dirichlet(np.full(count, 2.0))
    case.low, case.high = np.zeros(count), np.ones(count)
    case.radius = float(rng.uniform(0.1, 1.5))
    if case.dual in ("chi_square", "l1", "kl"):
        case.strength = scale * 10 ** rng.uniform(-0.5 if case.method == "two_point" else -3, 1)
    elif case.dual == "cvar":
        case.strength = float(rng.choice([0.1, 0.5, 0.9, 1.0]))
        case.high = np.minimum(case.reference / case.strength, 1)
    elif case.entry == "constrained":
        case.max_multiplier = float(10 ** rng.uniform(-1, 1)) if easy or rng.random() < 0.3 else None
        if case.max_multiplier is None:
            case.scales[1:] = 10 ** (rng.uniform(-3, 3, count - 1) * (rng.random() < 0.5))
        case.offsets = np.append(0.0, -attainable_bounds(case, rng)[1:])
        case.low[0] = 1.0
    elif case.dual != "simplex":
        case.low = rng.uniform(-1 if case.loss == "linear" else 0, 0.5, count) * (rng.random(count) < 0.5)
        case.high = case.low + rng.uniform(0.2, 2, count) * (rng.random(count) < 0.9)
        case.offsets -= scale * rng.random(count)
    if case.dual == "polytope":
        inside, rows = rng.uniform(case.low, case.high), rng.normal(size=(3, count))
        limits = rows @ inside + [0, *rng.uniform(0.05, 0.5, 2)]
        equality = int(rng.random() < 0.4)
        case.A = np.vstack([np.eye(count), -np.eye(count), rows, -rows[:equality]])
        case.b = np.concatenate([case.high, -case.low, limits, -limits[:equality]])


def attainable_bounds(case: Case, rng: np.random.Generator) -> np.ndarray:
    """Bounds that the model with zero parameters meets strictly."""
    size = np.abs(case.targets)
    of_kinks = {"hinge": np.ones(len(size)), "mae": size, "quantile": size}
    at_zero = {"mse": size**2, "huber": np.where(size < 1, size**2 / 2, size - 0.5), **of_kinks}.get(
        case.loss, np.full(len(size), np.log(max(2, len(case.anchor))))
    )
    return case.scales * (at_zero @ case.members / case.members.sum(0)) * rng.uniform(1.02, 1.3, len(case.scales))


def stored(values: np.ndarray, dtype: str) -> np.ndarray:
    """Values that `dtype` holds exactly, so that the judge and the library see the same data."""
    mantissa, exponent = np.frexp(values)
    bits = _MANTISSA_BITS[dtype]
    return np.ldexp(np.round(np.ldexp(mantissa, bits)), exponent - bits)
