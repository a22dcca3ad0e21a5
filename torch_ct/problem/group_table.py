"""A mapping from each group to a row of figures, which prints as a table."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from torch_ct.problem.limits import Limit, is_first, parse_limits
from torch_ct.problem.objective import plain
from torch_ct.problem.rates import CONFIDENCE, Rate, Rates, clopper_pearson, for_other_class
from torch_ct.problem.warn import warn

Row = TypeVar("Row")

TRAINING_ROWS = "the training rows"
_FEWEST_ROWS = 30  # with fewer, an interval can be 40 points wide
_RATES_ABREAST = 5  # in print, for lines of under 100 characters


class RateTable(dict[Hashable, Rates]):
    """Each group's rates by name. They print with their intervals below them."""

    caption = ""

    def __repr__(self) -> str:
        printed: dict[str, list[str]] = {}
        for rates in self.values():
            for name, rate in rates.items():
                printed.setdefault(name, [name]).extend([_cell(rate.value, ".3f"), _cell(rate.interval, ".3f")])
        names = [line for name in readable_names(self).values() for line in (name, "")]
        columns = list(printed.values())
        blocks = [columns[first : first + _RATES_ABREAST] for first in range(0, len(columns), _RATES_ABREAST)]
        tables = "\n\n".join(_side_by_side(["group", *names], block) for block in blocks)
        return f"{self.caption}\n{tables}" if printed else "no rates"


class Verdicts(list[str]):
    """A verdict for each limit. They print with the classes that the limits' rates count."""

    note = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()} {self.note}".rstrip()


class GroupTable(Mapping[Hashable, Row]):
    """A read-only mapping of groups to rows. A subclass says in `columns` which attributes of a row are printed.

    `columns` maps each attribute to a format, such as ".3f". A pair prints as "low - high". None prints as "-", and a
    column that holds nothing else is left out. A row whose attribute `worst` is true is marked. The rows' `rates`
    were measured on the rows that `scored_on` names. With two `classes`, they count `positive` as the positive one.
    """

    columns: ClassVar[Mapping[str, str]]
    confidence = CONFIDENCE
    scored_on: str
    classes: Sequence[Hashable] | None = None
    positive: Hashable = None
    footnote = ""  # printed below the table

    def __init__(self, rows: Mapping[Hashable, Row], classes: Sequence[Hashable] | None = None) -> None:
        self._rows = dict(rows)
        if classes is not None:
            self.classes, self.positive = list(classes), classes[1]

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
        counted = f" and {self._positive_name(self.positive)} as the positive class" if self._has_two_classes else ""
        table.caption = f"On {self.scored_on}, with {100 * self.confidence:g}% intervals{counted}:"
        return table

    def with_positive(self, positive: Hashable) -> Self:
        """A copy whose rates count another class as the positive one.

        Args:
            positive: The label of either class. None stands for the second.
        """
        other, wants_first = copy.copy(self), positive is not None and is_first(plain(positive), self.classes)
        if self.classes is not None and (label := self.classes[0 if wants_first else 1]) != self.positive:
            rows: Mapping[Hashable, Any] = self
            other._rows = {name: replace(row, rates=for_other_class(row.rates)) for name, row in rows.items()}
            other.positive = label
        return other

    def check(self, limits: Limit | Iterable[Limit]) -> list[str]:
        """Say of each limit whether the groups' true rates keep it.

        On rows that no fit has seen, the chance that any verdict is wrong is at most `1 - confidence`. On held-out
        rows, which also chose the settings, the verdicts are estimates. On training rows they draw a warning.

        Args:
            limits: A `Limit`, or several. If one has a higher `confidence` than the report, all are judged at that.

        Returns:
            A list with "met", "missed" or "undecided" for each limit. More rows may decide one that is undecided.
            It prints with the class that was counted: the limit's `positive`, or else the second.

        Examples:
            >>> import torch, torch_ct
            >>> labels = torch.arange(400) % 2
            >>> report = torch_ct.evaluate(torch.nn.Identity(), [(labels - 0.5, labels, ["a"] * 200 + ["b"] * 200)])
            >>> report.check([torch_ct.Limit("recall", gap=0.1), torch_ct.Limit("selection_rate", ratio=0.8)])
            ['met', 'undecided'] with 1 as the positive class
        """
        limits, table, names = parse_limits(limits), self.rates, list(self)
        if not table[names[0]]:
            raise ValueError("this report has no rates: its targets are not labels, or an earlier release made it")
        asked = [self._rates_of(limit) for limit in limits]
        needed = {key: rate for rates in asked for key, rate in rates.items()}
        values, counts = np.array([(rate.value or 0.0, rate.count) for rate in needed.values()]).reshape(-1, 2).T
        confidence = max([self.confidence, *(limit.confidence or 0.0 for limit in limits)])
        lows, highs = clopper_pearson(values * counts, counts, confidence, simultaneous=True)
        ends = dict(zip(needed, zip(lows, highs, strict=True), strict=True))
        if self.scored_on == TRAINING_ROWS:
            warn("these verdicts are on the training rows, and need not hold on others. Check fit.evaluate(...).")
        if small := [
            f"{g!r} has {r.count:.0f} for {name}" for (g, name, _), r in needed.items() if r.count < _FEWEST_ROWS
        ]:
            warn(f"some groups have too few independent rows to tell their rate: {'; '.join(small[:20])}.")
        verdicts = Verdicts(
            limit.verdict(*np.array([ends[key] for key in keys]).T) for limit, keys in zip(limits, asked, strict=True)
        )
        verdicts.note = self._note_on(limits)
        return verdicts

    @property
    def _has_two_classes(self) -> bool:
        return any("recall" in vars(row)["rates"] for row in self.values())

    def _positive_name(self, positive: Any) -> str:
        if self.classes is None:
            return "the second"
        return repr(self.classes[1] if positive is None else positive)

    def _rates_of(self, limit: Limit) -> dict[tuple[Hashable, str, Hashable], Rate]:
        """The rates that a limit is about, by group, name and positive class."""
        names = list(self)
        groups = [names[place] for place in limit.positions(names, self._has_two_classes)]
        report = self.with_positive(None if limit.rate == "accuracy" else limit.positive)
        table = report.rates
        if limit.rate not in table[groups[0]]:
            raise ValueError(f"an earlier release made this report, without what {limit} needs. Evaluate again.")
        return {(group, limit.rate, report.positive): table[group][limit.rate] for group in groups}

    def _note_on(self, limits: list[Limit]) -> str:
        labels = ["-" if limit.rate == "accuracy" else self._positive_name(limit.positive) for limit in limits]
        if len(counted := set(labels) - {"-"}) > 1:
            return f"with the positive classes {', '.join(labels)}, in that order"
        return f"with {counted.pop()} as the positive class" if counted else ""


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
