"""Read the solver's state from a checkpoint of format 1, which named private classes and held a solver of flags."""

from typing import Any

_TAGS = {
    "Auto": "auto", "Block": "accelerated_block", "Bracket": "bracket", "Descent": "descent",
    "Examiner": "usual_sizes", "Incumbent": "incumbent", "KinkSearch": "kink_search", "Level": "level",
    "Linearization": "linearization", "Localizer": "localizer", "LowerModel": "lower_model",
    "Memory": "curvature_pairs", "Metric": "metric", "Multipliers": "multipliers", "Plane": "plane", "Planes": "planes",
    "Ray": "line_search", "Response": "best_response", "SQP": "sqp", "Sample": "sample",
    "Solver": "solver", "Transport": "transport", "TwoPoint": "two_point",
}  # fmt: skip
_RENAMED_FIELDS = {
    "Block": {"centre": "bottom"},
    "LowerModel": {"centre": "bottom"},
    "Multipliers": {"centre": "prior"},
    "SQP": {"drafting": "uses_float32", "rough_sweeps": "float32_passes"},
}


def from_version_1(value: Any) -> Any:
    """The same state in format 2. Probes of convexity that were under way start again."""
    if isinstance(value, list | tuple):
        return type(value)(map(from_version_1, value))
    if not isinstance(value, dict):
        return value
    if value.keys() == {"status"}:
        return {"kind": "status", "value": value["status"]}
    if "class" not in value:
        return {key: from_version_1(item) for key, item in value.items()}
    name = value["class"]
    if name == "Probes":
        return None
    renamed = _RENAMED_FIELDS.get(name, {})
    fields = {renamed.get(key, key): from_version_1(item) for key, item in value["fields"].items()}
    if name == "Descent":
        del fields["mu"]
    return _part(_TAGS[name], _solver(fields) if name == "Solver" else fields)


def _solver(old: dict[str, Any]) -> dict[str, Any]:
    stalls = {"slow_gap": old["marked_gap"], "slow_upper": old["marked_upper"], "slow": old["idle"]}
    stalls["kink_patience"] = old["patience"]
    if old["method"]["kind"] == "auto":  # it kept its own marks of progress
        auto = old["method"]["fields"]
        stalls |= {"gap": auto["gap"], "private_gap": auto.pop("estimate")}
        stalls |= {"upper": auto.pop("upper"), "idle": auto.pop("idle")}
    rounding = {"upper": old["rounded"], "gap": old["rounded_gap"], "steps": old["unrounded_steps"]}
    if old["stalled"]:
        search = "stalled" if old["conclusion"] is None else "out_of_caps"
    else:
        search = "mid_step" if old["stepping"] else "between_steps"
    return {key: old[key] for key in ("start", "method", "status", "kink_search", "probed", "reopenings")} | {
        "search": {"kind": "search", "value": search},
        "stalls": _part("stalls", stalls),
        "rounding": _part("rounding", rounding | {"response": old["rounding"]}),
    }


def _part(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"kind": tag, "fields": fields}
