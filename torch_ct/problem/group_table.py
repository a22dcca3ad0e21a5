"""A mapping from each group to a row of figures, which prints as a table."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np

from torch_ct.problem.limits import parse_limits
from torch_ct.problem.rates import CONFIDENCE, Rates, clopper_pearson
from torch_ct.problem.warn import warn

Row = TypeVar("Row")

TRAINING_ROWS = "the training rows"
_FEWEST_ROWS = 30  # with fewer, an interval can be 40 points wide


class RateTable(dict[Hashable, Rates]):
    """Each group's rates by name. They print with their intervals below them."""

    caption = ""

    def __repr__(self) -> str:
        printed: dict[str, list[str]] = {}
        for rates in self.values():
            for name, rate in rates.items():
                printed.setdefault(name, [name]).extend([_cell(rate.value, ".3f"), _cell(rate.interval, ".3f")])
        names = [line for name in readable_names(self).values() for line in (name, "")]
        return f"{self.caption}\n{_side_by_side(['group', *names], printed.values())}" if printed else "no rates"


class GroupTable(Mapping[Hashable, Row]):
    """A read-only mapping of groups to rows. A subclass says in `columns` which attributes of a row are printed.

    `columns` maps each attribute to a format, such as ".3f". A pair prints as "low - high". None prints as "-", and a
    column that holds nothing else is left out. A row whose attribute `worst` is true is marked. The rows' `rates`
    were measured on the rows that `scored_on` names.
    """

    columns: ClassVar[Mapping[str, str]]
    confidence = CONFIDENCE
    scored_on: str
    footnote = ""  # printed below the table

    def __init__(self, rows: Mapping[Hashable, Row]) -> None:
        self._rows = dict(rows)

    def __getitem__(self, group: Hashable) -> Row:
        return self._rows[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        printed = []
        for title, number_format in self.columns.items():
            values = [getattr(row, title) for row in self.values()]
            if any(value is not None for value in values):
                printed.append([title, *(_cell(value, number_format) for value in values)])
        printed.append(["", *("<- worst" if getattr(row, "worst", False) else "" for row in self.values())])
        return f"{_side_by_side(['group', *readable_names(self).values()], printed)}\n{self.footnote}".rstrip("\n")

    @property
    def rates(self) -> RateTable:
        """A mapping from each group to its rates, which prints as a table."""
        table = RateTable({name: vars(row)["rates"] for name, row in self.items()})
        table.caption = f"On {self.scored_on}, with {100 * self.confidence:g}% intervals:"
        return table

    def check(self, limits: Any) -> list[str]:
        """Say of each limit whether the groups' true rates keep it.

        On rows that no fit has seen, the chance that any verdict is wrong is at most `1 - confidence`. On held-out
        rows, which also chose the settings, the verdicts are estimates. On training rows they draw a warning.

        Args:
            limits: A `Limit`, or several. If one has a higher `confidence` than the report, all are judged at that.

        Returns:
            A list with "met", "missed" or "undecided" for each limit. More rows may decide one that is undecided.

        Example:
            >>> import torch, torch_ct
            >>> labels = torch.arange(400) % 2
            >>> report = torch_ct.evaluate(torch.nn.Identity(), [(labels - 0.5, labels, ["a"] * 200 + ["b"] * 200)])
            >>> report.check([torch_ct.Limit("recall", gap=0.1), torch_ct.Limit("selection_rate", ratio=0.8)])
            ['met', 'undecided']
        """
        limits, table, names = parse_limits(limits), self.rates, list(self)
        if not table[names[0]]:
            raise ValueError("this report has no rates: its targets are not labels, or an earlier release made it")
        two_classes = "recall" in table[names[0]]
        asked = [[(names[i], limit.rate) for i in limit.positions(names, two_classes)] for limit in limits]
        needed = {(group, rate): table[group][rate] for keys in asked for group, rate in keys}
        values, counts = np.array([(rate.value or 0.0, rate.count) for rate in needed.values()]).reshape(-1, 2).T
        confidence = max([self.confidence, *(limit.confidence or 0.0 for limit in limits)])
        lows, highs = clopper_pearson(values * counts, counts, confidence, simultaneous=True)
        ends = dict(zip(needed, zip(lows, highs, strict=True), strict=True))
        if self.scored_on == TRAINING_ROWS:
            warn("these verdicts are on the training rows, and need not hold on others. Check fit.evaluate(...).")
        if small := [
            f"{g!r} has {r.count:.0f} for {name}" for (g, name), r in needed.items() if r.count < _FEWEST_ROWS
        ]:
            warn(f"some groups have too few independent rows to tell their rate: {'; '.join(small[:20])}.")
        return [
            limit.verdict(*np.array([ends[key] for key in keys]).T) for limit, keys in zip(limits, asked, strict=True)
        ]


def readable_names(labels: Iterable[Hashable]) -> dict[Hashable, str]:
    """A distinct one-line name for each label: its `str`, unless that would confuse two labels, such as 1 and "1"."""
    names = {label: str(label) if str(label).isprintable() else repr(label) for label in labels}
    return names if len(set(names.values())) == len(names) else {label: repr(label) for label in names}


def _cell(value: float | tuple[float, float] | None, number_format: str) -> str:
    if isinstance(value, tuple):
        return " - ".join(format(end, number_format) for end in value)
    return "-" if value is None else format(value, number_format)


def _side_by_side(names: list[str], columns: Iterable[list[str]]) -> str:
    padded = [_padded(names, "<"), *(_padded(column, ">") for column in columns)]
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))


def _padded(cells: list[str], alignment: str) -> list[str]:
    width = max(map(len, cells))
    return [f"{cell:{alignment}{width}}" for cell in cells]
