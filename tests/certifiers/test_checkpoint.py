import copy
import gzip
import io
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.linear import assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import ChiSquarePenalty, ConstrainedCertifier, CVaR, GroupDROCertifier
from torch_ct.certifiers import checkpoint
from torch_ct.driver.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore:not certified")

X, Y, G = make_data(rows=30, dtype=torch.float32)
FIXTURES = Path(__file__).parent / "fixtures"
MU = 0.3
KINDS = {
    "auto": {},
    "float32": {"dtype": torch.float32},
    "vector": {"vector": True},
    "transport": {"method": "transport", "tol": 1e-4},
    "two_point": {"method": "two_point", "uncertainty": ChiSquarePenalty(10.0), "tol": 1e-4},
    "constrained": {"constrained": True},
}


def build(dtype=torch.float64, vector=False, constrained=False, features=X, outputs=3, groups=G, **options):
    model = make_model(outputs=outputs, dtype=dtype)
    losses = closures(model, features.to(dtype), Y, groups)
    options = {"weight_decay": MU} | options
    if constrained:
        return model, ConstrainedCertifier(model, losses[0], {"tight": (losses[1], 0.1)}, **options)
    stacked = lambda: torch.stack([loss() for loss in losses.values()])  # noqa: E731
    return model, GroupDROCertifier(model, stacked if vector else losses, **options)


def through_disk(certifier):
    torch.save(certifier.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_resuming_equals_an_unbroken_run(options):
    unbroken, certifier = build(**options)
    expected = certifier.solve()
    model, certifier = build(**options)
    stops = 0
    while not certifier.done:
        certifier.solve(max_passes=4 + expected.gradient_calls // 11)
        stops += 1
        state = through_disk(certifier)
        model, certifier = build(**options)
        certifier.load_state_dict(state)
    resumed = certifier.certificate
    assert expected.certified and torch.equal(flat(model), flat(unbroken))
    for field in ("lower", "upper", "weights", "status"):
        assert getattr(resumed, field) == getattr(expected, field)
    checks = stops if "method" not in options else 0  # where kernels steer, the bounds of each stop take a tangent
    assert stops > 1 and 0 <= resumed.gradient_calls - expected.gradient_calls <= checks


def test_the_state_does_not_grow():
    def size(certifier):
        torch.save(certifier.state_dict(), file := io.BytesIO())
        return file.tell()

    _, certifier = build(weight_decay=1e-3, method="transport", method_options={"block_length": 1})
    certifier.solve(max_passes=600)
    early = size(certifier)
    assert not certifier.solve(max_passes=600).certified
    assert size(certifier) < 1.1 * early


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"weight_decay": 0.2}, "weight_decay"),
        ({"offsets": [0, 0, 1]}, "offsets"),
        ({"uncertainty": CVaR(0.5)}, "uncertainty"),
        ({"anchor": make_model()}, "anchor"),
        ({"outputs": 4}, "parameter shapes"),
        ({"groups": G + 1}, "groups"),
        ({"dtype": torch.float32}, "dtype"),
        ({"features": X + 1e-3}, "the data"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_by_name(other, named):
    _, certifier = build()
    certifier.solve(max_passes=8)
    model, stranger = build(**other)
    before = flat(model)
    with pytest.raises(ValueError, match=f"another problem.*{named}"):
        stranger.load_state_dict(through_disk(certifier))
    assert torch.equal(flat(model), before) and stranger.solve().certified


@pytest.mark.parametrize("state", [{"state": {}, "param_groups": []}, {"format_version": 5}])
def test_another_format_is_refused(state):
    with pytest.raises(ValueError, match="format_version"):
        build()[1].load_state_dict(state)


def test_a_run_goes_on_with_another_tolerance_and_method():
    _, coarse = build(tol=1e-2, method="transport")
    coarse.solve()
    _, fine = build(tol=1e-8)
    fine.load_state_dict(through_disk(coarse))
    assert not fine.done and fine.certificate.lower == coarse.certificate.lower
    assert fine.solve().gap <= 1e-8


def test_bounds_that_were_stale_when_saved_are_not_resumed():
    model, certifier = build()
    certifier.solve()
    model.bias.data += 1
    resumed, other = build()
    other.load_state_dict(through_disk(certifier))
    assert torch.equal(flat(resumed), flat(model)) and not other.done
    assert_true_bounds(other.solve(), resumed, X, Y, G, MU)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_version_opens_whole(version, kind):
    packed = (FIXTURES / f"checkpoints-{version}.pt.gz").read_bytes()
    saved = torch.load(io.BytesIO(gzip.decompress(packed)), weights_only=True)[kind]
    model, certifier = build(**KINDS[kind])
    certifier.load_state_dict(saved["state"])
    assert [certifier.certificate.lower, certifier.certificate.upper] == pytest.approx(saved["bounds"], rel=1e-14)
    assert torch.equal(flat(model), saved["parameters"])
    certificate, state = certifier.certificate, saved["state"]
    assert (certificate.gradient_calls, certificate.value_calls) == (state["gradient_calls"], state["value_calls"])
    assert certificate.seconds >= state["seconds"] and certificate.settings["weight_decay"] == MU
    assert certifier.solve().certified


def entries_of(state):
    return state["param_groups"][0]["checkpoint"][0]


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_another_release_needs_nothing_from_the_cache(options, monkeypatch):
    model, certifier = build(**options)
    stopped = certifier.solve(max_passes=14)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "this_code", lambda: "a later release")
        patch.setattr(Solver, "saved", lambda _: "a form that is not known here")
        state = through_disk(certifier)
    resumed, other = build(**options)
    other.load_state_dict(state)
    assert torch.equal(flat(resumed), flat(model))
    assert [other.certificate.lower, other.certificate.upper] == pytest.approx([stopped.lower, stopped.upper], rel=1e-9)
    assert other.solve().certified


@pytest.mark.parametrize("passes", [9, None])
def test_another_releases_run_can_be_saved_again_at_once(passes, monkeypatch):
    model, certifier = build()
    stopped = certifier.solve(max_passes=passes)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "this_code", lambda: "a later release")
        state = through_disk(certifier)
    for _ in range(2):
        resumed, certifier = build()
        certifier.load_state_dict(state)
        state = through_disk(certifier)
    found = certifier.certificate
    assert [found.lower, found.upper] == pytest.approx([stopped.lower, stopped.upper], rel=1e-9)
    assert certifier.solve().certified and torch.equal(flat(resumed), flat(model)) == stopped.certified


def places_in(entries):
    """The path of each entry of the format, and of each entry inside those."""
    for key, value in entries.items():
        yield (key,)
        if isinstance(value, dict) and key != "cache":
            yield from ((key, *rest) for rest in places_in(value))


@pytest.mark.filterwarnings("ignore:the checkpoint was edited")
@pytest.mark.parametrize("damage", ["lost", "text", "none", "cut short", "nan"])
def test_a_damaged_checkpoint_loads_true_bounds_or_changes_nothing(damage):
    _, source = build()
    source.solve(max_passes=8)
    saved, (model, certifier), refused = through_disk(source), build(), 0
    for *way, key in places_in(entries_of(saved)):
        state, before = copy.deepcopy(saved), flat(model)
        holder = reduce(getitem, way, entries_of(state))
        value = holder.pop(key)
        if damage == "cut short":
            holder[key] = value[:-1] if isinstance(value, list | str | torch.Tensor) else value
        elif damage != "lost":
            holder[key] = {"text": "?", "none": None, "nan": torch.nan}[damage]
        try:
            certifier.load_state_dict(state)
        except ValueError as error:
            assert "checkpoint" in str(error) and torch.equal(flat(model), before), (way, key)
            refused += 1
        else:
            if (certificate := certifier.certificate).upper < torch.inf:
                assert_true_bounds(certificate, model, X, Y, G, MU)
    assert refused and certifier.solve().certified


def test_a_checkpoint_holds_no_float64_tensor():
    """`map_location` may name a device that has none."""
    _, certifier = build()
    certifier.solve(max_passes=8)
    dtypes = {leaf.dtype for leaf in tree_leaves(certifier.state_dict()) if isinstance(leaf, torch.Tensor)}
    assert dtypes == {torch.int64}


def edit_numbers(value, names, change):
    """Change every field of these names, wherever it is in a checkpoint."""
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list | tuple) else ()
    for key, item in list(items):
        if key in names and isinstance(item, float | torch.Tensor):
            value[key] = change(item)
        else:
            edit_numbers(item, names, change)


@pytest.mark.parametrize("kind", ["auto", "transport"])
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("names", "change"),
    [({"lower", "value"}, 0.05), ({"upper"}, -0.05), ({"parameters", "x"}, 0.1), ({"bottom"}, 1.0)],
)
def test_edited_bounds_are_not_believed(kind, finished, names, change):
    _, certifier = build(**KINDS[kind])
    certifier.solve(max_passes=None if finished else 12)
    state = through_disk(certifier)
    edit_numbers(state, names, lambda number: number + change)
    model, resumed = build(**KINDS[kind])
    resumed.load_state_dict(state)
    assert_true_bounds(resumed.certificate, model, X, Y, G, MU)
    assert resumed.solve().certified
    assert_true_bounds(resumed.certificate, model, X, Y, G, MU)
