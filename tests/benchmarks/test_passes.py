from benchmarks.passes import HEADINGS, TOLERANCE, table_row


def test_a_head_on_adult_is_certified_within_40_passes():
    row = dict(zip(HEADINGS, table_row("adult", 1e4, "fit_head"), strict=True))
    assert int(row["passes"]) <= 40 and float(row["certified gap"]) <= TOLERANCE
    assert 0 < float(row["independent gap"]) <= TOLERANCE
