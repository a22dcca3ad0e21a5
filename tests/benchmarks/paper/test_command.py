import pytest

from benchmarks.paper import measure
from benchmarks.paper.__main__ import main
from benchmarks.paper.cells import Cell, is_large, tables
from benchmarks.paper.measure import Result, Store
from benchmarks.paper.report import report


def test_every_method_reaches_its_gap_in_quick_mode_and_a_second_run_resumes(tmp_path, capsys):
    main(["--quick", "--cache", str(tmp_path)])
    first = capsys.readouterr()
    cells = {cell for rows in tables("quick").values() for row in rows for cell in row.values()}
    assert [cell.name for cell in cells if Store(tmp_path).load(cell).gap > cell.tol] == []
    assert "not run" not in first.out
    assert len(list(tmp_path.glob("*.png"))) == 3

    lost = Cell("tiny", 30, "nested-warm", 1e-4)
    (tmp_path / f"{lost.name}.json").unlink()
    main(["--quick", "--cache", str(tmp_path)])
    second = capsys.readouterr()
    assert second.err == f"running {lost.name}\n"
    assert second.out == first.out


def test_a_claim_that_the_output_does_not_meet_stops_the_run(monkeypatch):
    honest = measure.cutting_planes
    monkeypatch.setattr(measure, "cutting_planes", lambda *given: honest(*given)._replace(history=[(1, 1, 1e-9)]))
    with pytest.raises(AssertionError, match="claimed a gap"):
        measure.measure(Cell("tiny", 30, "nested-warm", 1e-2))


def test_the_report_counts_misses_and_leaves_out_what_was_not_run():
    plan = tables("default")
    first, second = plan["weak"][:2]

    def result(tx, ty):
        return Result(tx, ty, 1e-6, 1e-6, True, 2.0, 1.5, 1.0, [])

    text = report(plan, {first["ct"]: result(8735, 224), second["ct"]: result(25933, 52), first["auto"]: result(10, 2)})
    assert "in 1 of the 2 cells run. The largest ratio is 2.00" in text
    assert "| 1.00 / 2.00 | 50% | 12 | 7,644 | 637× |" in text
    assert "25.0% of its time outside the oracles, and 50.0% outside" in text
    assert "not run (3,601 / 16)" in text


def test_the_default_mode_has_every_row_to_1e5_and_the_synthetic_rows_to_1e7():
    cells = [row["ct"] for row in tables("default")["weak"] if not is_large(row["ct"])]
    assert len(cells) == 6 * 2 + 2 * 2
    assert {cell.problem for cell in cells if cell.kappa > 1e5} == {"synthetic-4", "synthetic-16"}
