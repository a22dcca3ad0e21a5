"""The docstrings are the API reference, so each exported name must explain itself in full."""

import dataclasses
import doctest
import enum
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pytest

import torch_ct
from torch_ct.sklearn import WorstGroupClassifier

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
EXPORTED = {name: getattr(torch_ct, name) for name in torch_ct.__all__}
EXPORTED["sklearn.WorstGroupClassifier"] = WorstGroupClassifier
# torch's own hooks, and an attribute that its class describes.
NEED_NO_DOCSTRING = {
    "Readout.forward",
    "Readout.train",
    "Readout.extra_repr",
    "Readout.layers",
    "GroupDROLoss.extra_repr",
}


def public_members():
    """The methods and properties that the package defines, of the classes whose members the reference shows."""
    for name, kind in EXPORTED.items():
        if inspect.isclass(kind) and f"torch_ct.{name}\n    options: {{ members: false" not in REFERENCE:
            for key, member in inspect.getmembers(kind):
                function = member.fget if isinstance(member, property) else member
                is_ours = inspect.isroutine(function) and str(getattr(function, "__module__", "")).startswith(
                    "torch_ct"
                )
                if is_ours and (key == "__call__" or key[0] != "_") and f"{name}.{key}" not in NEED_NO_DOCSTRING:
                    yield f"{name}.{key}", function


DOCUMENTED = EXPORTED | dict(public_members())


def arguments_of(value):
    """What a user passes to it or, for a result, reads from it."""
    if isinstance(value, enum.EnumType) or (inspect.isclass(value) and issubclass(value, Mapping)):
        return {}  # users never build these
    arguments = inspect.signature(value).parameters
    return {name: argument for name, argument in arguments.items() if name != "self" and name[0] != "_"}


def entries(text, section):
    """The names that begin the entries of a section, as in `name: ...` or `one, other: ...`."""
    body = "".join(re.findall(rf"^{section}:\n((?: .*\n|\n)*)", inspect.cleandoc(text) + "\n", re.MULTILINE))
    starts = re.findall(r"^    ([\w*][\w*, ]*): \S", body, re.MULTILINE)
    return [name.lstrip("*") for names in starts for name in names.split(", ")]


@pytest.mark.parametrize("name", EXPORTED)
def test_the_reference_shows_it(name):
    assert f"\n::: torch_ct.{name}\n" in REFERENCE


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name in EXPORTED or name.endswith("from_loader")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described_once(name):
    value = DOCUMENTED[name]
    assert value.__doc__
    is_result = dataclasses.is_dataclass(value) and "Args:" not in value.__doc__
    assert sorted(entries(value.__doc__, "Attributes" if is_result else "Args")) == sorted(arguments_of(value))
    assert name not in EXPORTED or inspect.isclass(value) or "Returns:" in value.__doc__


@pytest.mark.parametrize("name", EXPORTED)
def test_no_argument_hides_in_keywords(name):
    assert not any(argument.kind is argument.VAR_KEYWORD for argument in arguments_of(EXPORTED[name]).values())


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_has_a_real_type(name):
    arguments = arguments_of(DOCUMENTED[name]).values()
    named = [argument for argument in arguments if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)]
    assert [argument.name for argument in named if argument.annotation in (Any, argument.empty)] == []


@pytest.mark.parametrize("fit", [torch_ct.fit_head, torch_ct.refit_head])
def test_the_signature_shows_that_tuning_searches_for_the_default_weight_decay(fit):
    assert "= <searched for with tune, else 1e-4>" in str(inspect.signature(fit).parameters["weight_decay"])


def test_the_default_weight_decay_reaches_a_result_as_an_ordinary_float():
    fit = torch_ct.fit_head([[0.0], [1.0]] * 2, [0, 1] * 2, ["a", "a", "b", "b"])
    assert repr(fit.weight_decay) == repr(fit.certificate.settings["weight_decay"]) == "0.0001"


def test_from_loader_names_the_options_of_the_constructor():
    constructor, from_loader = map(arguments_of, (torch_ct.GroupDROCertifier, torch_ct.GroupDROCertifier.from_loader))
    assert constructor.keys() - from_loader.keys() == {"group_losses", "group_sizes"}
