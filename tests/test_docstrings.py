"""Each exported name explains itself in `help()`."""

import dataclasses
import doctest
import enum
import inspect
import re
from collections.abc import Mapping

import pytest

import torch_ct

DOCUMENTED = {name: getattr(torch_ct, name) for name in torch_ct.__all__}
DOCUMENTED["from_loader"] = torch_ct.GroupDROCertifier.from_loader


def described(text):
    """The names that begin an entry, as in `name: ...` or `one, other: ...`."""
    return {name for names in re.findall(r"^ +\**([\w, ]+):", text, re.MULTILINE) for name in names.split(", ")}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_named_and_described(name):
    value = DOCUMENTED[name]
    if isinstance(value, enum.EnumType) or (inspect.isclass(value) and issubclass(value, Mapping)):
        arguments = {}  # users never build these
    else:
        arguments = inspect.signature(value).parameters
    if name == "from_loader":  # its **options are for the constructors of subclasses
        constructor = inspect.signature(torch_ct.GroupDROCertifier).parameters
        assert constructor.keys() - arguments.keys() == {"group_losses", "group_sizes"}
    else:
        assert not any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    public = {argument for argument in arguments if not (dataclasses.is_dataclass(value) and argument.startswith("_"))}
    assert public - described(value.__doc__) == set()
    assert inspect.isclass(value) or "Returns:" in value.__doc__
