"""What earlier releases wrote into pickles: the places of their classes, and the attributes that have since changed.

A pickle names each class by its module, and holds its attributes by name. So a module that a release pickled from, and
that is gone, comes back here with the classes in it. A new attribute needs a default in its class, or an upgrade here.
"""

import importlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import ModuleType
from typing import Any

from torch_ct.dual.domains import Box, Chart, Polytope
from torch_ct.heads.result import Form, HeadFit
from torch_ct.networks.note import note_labels
from torch_ct.networks.readout import Calling
from torch_ct.networks.readout_layers import Tap
from torch_ct.online.loss import GroupDROLoss
from torch_ct.rows.features import Schema

State = dict[str, Any]

# The strings are history, and never change: the modules that pickles name, and the private classes that they hold.
_MODULES = [
    "training.heads", "training.minibatch", "training.report", "training.saddle", "training.sampler",  # 0.1.0
    "bounds.certificate", "dual.domains", "dual.uncertainty",  # 0.1.0 and 0.2.0
    "certifiers.saddle", "heads.evaluation", "heads.inputs.features", "heads.report", "heads.result",  # 0.2.0
    "networks.readout", "networks.readout_inputs", "networks.readout_taps", "online.loss", "online.sampler",
]  # fmt: skip
_PRIVATE = {"Calling": Calling, "Chart": Chart, "Form": Form, "Schema": Schema, "Tap": Tap}


def _upgrade_fit(state: State) -> None:
    """Reports once lacked their classes. 0.1.0 kept no offsets or form of the targets: its certificate has both."""
    ignored = state.get("_form", Form()).ignored
    note_labels(state["head"], state["classes"], ignored, state["certificate"].settings)  # no file holds this note
    report, classes = state["report"], state["classes"]
    if report.classes is None and any("recall" in row.rates for row in report.values()):  # 0.3.0
        report.classes, report.positive = classes.tolist(), classes.tolist()[1]
    if "_form" in state:
        return
    settings, groups = state["certificate"].settings, state["report"]
    state["offsets"] = dict(zip(groups, settings["offsets"] or [0.0] * len(groups), strict=True))
    if settings["loss"] == "logistic":
        state["_form"] = Form(kind="multilabel" if state["head"].out_features > 1 else "classes")
    else:
        state["_form"] = Form(kind="values" if state["classes"] is None else "classes")


def _upgrade_criterion(state: State) -> None:
    if "_given_offsets" not in state:  # 0.1.0
        state["_given_offsets"] = state["_buffers"]["offsets"].tolist()


def _upgrade_domain(state: State) -> None:
    if "centre" in state:  # 0.1.0
        state["interior"] = state.pop("centre")


_UPGRADES: dict[type, Callable[[State], None]] = {
    HeadFit: _upgrade_fit,
    GroupDROLoss: _upgrade_criterion,
    Box: _upgrade_domain,
    Polytope: _upgrade_domain,
}


def accept_released_pickles(exported: Mapping[str, Any]) -> None:
    """Make each released name lead to today's class, and have that class fill in what a pickle lacks."""
    classes = {name: kind for name, kind in {**exported, **_PRIVATE}.items() if isinstance(kind, type)}
    for module in _MODULES:
        _revive(f"torch_ct.{module}", classes)
    for kind in classes.values():
        if is_dataclass(kind) or kind in _UPGRADES:
            kind.__setstate__ = _state_setter(kind)  # type: ignore[attr-defined]


def _revive(name: str, classes: Mapping[str, type]) -> None:
    try:
        importlib.import_module(name)
    except ModuleNotFoundError:
        _revive(name.rpartition(".")[0], {})
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)


def _state_setter(kind: type) -> Callable[[Any, State], None]:
    def set_state(self: Any, state: State) -> None:
        state = dict(state)
        if kind in _UPGRADES:
            _UPGRADES[kind](state)
        for field in fields(kind) if is_dataclass(kind) else ():
            if field.name not in state and field.default_factory is not MISSING:  # other defaults are on the class
                state[field.name] = field.default_factory()
        inherited = getattr(super(kind, self), "__setstate__", vars(self).update)
        inherited(state)

    return set_state
