from benchmarks.passes import HEADINGS, TOLERANCE, table_row


def test_a_head_on_adult_is_certified_within_its_target():
    row = dict(zip(HEADINGS, table_row("adult", 1e4, "fit_head", 40), strict=True))
    assert row["target"] == "40, met"
    assert 0 < float(row["independent gap"]) <= TOLERANCE
