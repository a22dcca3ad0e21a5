"""A mapping from each group to a row of figures, which prints as a table."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import ClassVar, TypeVar

Row = TypeVar("Row")


class GroupTable(Mapping[Hashable, Row]):
    """A read-only mapping of groups to rows. A subclass says in `columns` which attributes of a row are printed.

    `columns` maps each attribute to a format, such as ".3f". A pair prints as "low - high". None prints as "-", and a
    column that holds nothing else is left out. A row whose attribute `worst` is true is marked.
    """

    columns: ClassVar[Mapping[str, str]]

    def __init__(self, rows: Mapping[Hashable, Row]) -> None:
        self._rows = dict(rows)

    def __getitem__(self, group: Hashable) -> Row:
        return self._rows[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        printed = [_padded(["group", *readable_names(self).values()], "<")]
        for title, number_format in self.columns.items():
            values = [getattr(row, title) for row in self.values()]
            if any(value is not None for value in values):
                printed.append(_padded([title, *(_cell(value, number_format) for value in values)], ">"))
        printed.append(["", *("<- worst" if getattr(row, "worst", False) else "" for row in self.values())])
        return "\n".join("  ".join(cells).rstrip() for cells in zip(*printed, strict=True))


def readable_names(labels: Iterable[Hashable]) -> dict[Hashable, str]:
    """A distinct one-line name for each label: its `str`, unless that would confuse two labels, such as 1 and "1"."""
    names = {label: str(label) if str(label).isprintable() else repr(label) for label in labels}
    return names if len(set(names.values())) == len(names) else {label: repr(label) for label in names}


def _cell(value: float | tuple[float, float] | None, number_format: str) -> str:
    if isinstance(value, tuple):
        return " - ".join(format(end, number_format) for end in value)
    return "-" if value is None else format(value, number_format)


def _padded(cells: list[str], alignment: str) -> list[str]:
    width = max(map(len, cells))
    return [f"{cell:{alignment}{width}}" for cell in cells]
