import io
import sys

import pytest

from torch_ct import Certificate, Convexity, Status
from torch_ct.monitor import progress


@pytest.mark.parametrize(
    ("terminal", "enabled", "delay", "shown"),
    [(True, True, 1e-9, True), (False, True, 1e-9, False), (True, False, 1e-9, False), (True, True, 1e9, False)],
)
def test_the_bar_shows_only_for_long_solves_on_a_terminal(monkeypatch, terminal, enabled, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0)
    with progress.progress_bar(enabled) as show:
        show(Certificate(0.25, 0.5, {}, {}, Status.RUNNING, Convexity.PROVED, 7, 2, 0.0))
    assert "9 passes, gap 2.5e-01" in stream.getvalue() if shown else stream.getvalue() == ""
