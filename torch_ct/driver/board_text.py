"""Group labels and certificates as text that TensorBoard shows as it is."""

from collections.abc import Hashable, Iterable
from urllib.parse import quote

from torch_ct.driver.estimate import Estimate
from torch_ct.problem.group_table import readable_names
from torch_ct.proof.certificate import Certificate

_TABLE_ROWS = 50
_SAFE_IN_TAGS = " _-.,=+()'"


def tag_names(labels: Iterable[Hashable]) -> dict[Hashable, str]:
    """Distinct names to end tags with. Characters that mean something to TensorBoard are percent-encoded."""
    return {
        label: "".join(c if c.isalnum() or c in _SAFE_IN_TAGS else quote(c, safe="") for c in name)
        for label, name in readable_names(labels).items()
    }


def by_importance(certificate: Certificate | Estimate) -> list[Hashable]:
    """The labels of the losses, by falling weight and then by falling loss. A constrained objective comes first."""
    weights, losses = certificate.weights, certificate.losses
    return sorted(losses, key=lambda label: (label in weights, -weights.get(label, 0.0), -losses[label]))


def markdown(certificate: Certificate) -> str:
    """The status, the bounds and a table of the groups."""
    columns = {"loss": certificate.losses, "weight": certificate.weights, "violation": certificate.violations}
    columns = {title: column for title, column in columns.items() if column}
    lines = [
        f"**{_escape(certificate.status)}** (convexity {certificate.convexity}). {_escape(certificate.message)}",
        "",
        "lower | upper | gap | gradient calls | value calls | seconds",
        "---|---|---|---|---|---",
        f"{certificate.lower:.10g} | {certificate.upper:.10g} | {certificate.gap:.2e} | "
        f"{certificate.gradient_calls} | {certificate.value_calls} | {certificate.seconds:.2f}",
    ]
    if certificate.losses:
        names = readable_names(certificate.losses)
        lines += ["", " | ".join(["group", *columns]), "---" + "|---" * len(columns)]
        for label in by_importance(certificate)[:_TABLE_ROWS]:
            cells = [f"{column[label]:.6g}" if label in column else "" for column in columns.values()]
            lines.append(" | ".join([_escape(names[label]), *cells]))
        if len(names) > _TABLE_ROWS:
            lines += ["", f"and {len(names) - _TABLE_ROWS} more with smaller weights"]
    return "\n".join(lines)


def _escape(text: str) -> str:
    return "".join(c if c.isalnum() or c in " .," else f"&#{ord(c)};" for c in text)
