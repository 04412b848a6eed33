from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("long_messages.py")


def test_messages_in_many_pieces(launcher):
    done = launcher.run(3, SCRIPT, 1003, 512)
    assert (done.returncode, done.stdout) == (0, "all arrived\n"), done.stderr


@pytest.mark.slow
def test_messages_over_2_gib(launcher):
    """Needs about 9 GB."""
    done = launcher.run(2, SCRIPT, 2**28 + 1003)
    assert (done.returncode, done.stdout) == (0, "all arrived\n"), done.stderr
