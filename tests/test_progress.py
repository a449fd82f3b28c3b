"""What the command prints while it works."""

import time

from matern_mlmc.report import progress


def test_a_log_gets_a_line_though_the_run_reports_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_EVERY", 0.01)
    printed, deadline = "", time.monotonic() + 60
    with progress.Display():
        while "Setting up level 0" not in printed and time.monotonic() < deadline:
            time.sleep(0.01)
            printed += capsys.readouterr().err
    assert "Setting up level 0" in printed
