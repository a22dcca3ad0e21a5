from types import SimpleNamespace as Row
from typing import ClassVar

from torch_ct.problem.group_table import GroupTable


class Table(GroupTable):
    columns: ClassVar = {"size": "d", "unused": ".1f", "interval": ".2f"}


def test_a_table_is_a_mapping_that_prints_its_columns():
    rows = {
        1: Row(size=12345, unused=None, interval=(0.5, 0.75), worst=False),
        "1": Row(size=2, unused=None, interval=None, worst=True),
    }
    assert dict(Table(rows)) == rows
    assert repr(Table(rows)).splitlines() == [
        "group   size     interval",
        "1      12345  0.50 - 0.75",
        "'1'        2            -  <- worst",
    ]
