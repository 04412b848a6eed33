import io

import pytest
from pyscf.lib import logger

from pyscf_mcdfci._runtime import fractions


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_lines_are_logged_and_only_a_terminal_gets_a_bar(stream, monkeypatch):
    monkeypatch.setattr(fractions, "_BAR_DELAY", 0)
    monkeypatch.setattr(fractions, "_LINE_INTERVAL", 0)
    output = stream()
    with fractions.showing_fraction(logger.Logger(output, logger.INFO), "a sum") as report:
        report(0.25)
    assert "a sum: 25%" in output.getvalue()
    assert ("%|" in output.getvalue()) == (stream is Terminal)
