"""The progress bar."""

import re
import sys
from types import SimpleNamespace

import sfem
from cases import LINEAR, changed
from sfem.report.progress import Tracker, progress


def test_the_progress_bar_gives_the_running_pf_and_the_time_left():
    lines, now = [], [0.0]
    tracker = Tracker(lambda text, share: lines.append((text, share)), clock=lambda: now[0])
    with tracker.stage("best"):
        tracker.expect(4000)
        tracker.estimate(1.234e-3)
        now[0] = 60.0
        tracker.advance(1000)
    assert lines[-1] == ("best: 1,000 of 4,000, Pf 0.00123, 3 min left", 0.25)


def test_a_notebook_gets_the_progress_bar_as_html(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/html"]))
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    )
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: handle)
    )
    monkeypatch.setattr("sfem.report.progress._REDRAW_SECONDS", 0)
    with progress():
        sfem.run(changed(LINEAR, analyses={"<b>": {"method": "monte_carlo", "samples": 20_000}}))
    assert any(
        re.match(r'<progress value="0\.\d+"></progress> &lt;b&gt;.* of 20,000, Pf 0\.0', text)
        for text in shown
    )
    assert shown[-1] == ""
