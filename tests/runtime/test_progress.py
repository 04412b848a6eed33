"""The rows of the log and the bar, from made-up records with made-up times."""

import io

import numpy as np
import pytest
from pyscf.lib import logger

from pyscf_mcdfci import Record
from pyscf_mcdfci._runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def record_at(seconds, roots=3, error=1e-3):
    """The lowest root has converged, and the others still move."""
    energies = np.arange(roots) * (1 + 1 / (1 + seconds)) - 10
    errors = np.where(np.arange(roots) > 0, error, 1e-9)
    return Record(round(10 * seconds), seconds, energies, errors, 1234, 100.0)


def progress_on(stream, verbose=logger.INFO):
    return Progress(logger.Logger(stream, verbose), conv_tol=1e-6)


def test_each_root_has_its_energy_estimate_and_spin():
    progress_on(stream := io.StringIO()).show(record_at(3), lambda: np.array([-1e-15, 2, 6]))
    assert [line.split() for line in stream.getvalue().splitlines()[2:]] == [
        ["root", "0", "-10.0000000000", "1.00e-09", "S^2", "=", "0.0000"],
        ["root", "1", "-8.7500000000", "1.00e-03", "S^2", "=", "2.0000"],
        ["root", "2", "-7.5000000000", "1.00e-03", "S^2", "=", "6.0000"],
    ]


@pytest.mark.parametrize(("roots", "verbose", "expected"), [(3, 4, 30), (40, 4, 3), (3, 3, 0)])
def test_spins_are_computed_only_for_lines_that_are_written(roots, verbose, expected):
    progress, calls = progress_on(stream := io.StringIO(), verbose), []
    for tenths in range(601):
        progress.show(record_at(tenths / 10, roots), lambda: calls.append(1) or np.zeros(roots))
    assert len(calls) == stream.getvalue().count("root 0") == expected


def test_work_without_steps_gives_a_sign_of_life_every_two_seconds():
    progress = progress_on(stream := io.StringIO())
    for tenths in range(101):
        progress.pulse(tenths / 10, "trying 100% of the sectors")
    lines = stream.getvalue().splitlines()
    assert [float(line.split()[-1]) for line in lines] == [2, 4, 6, 8, 10]
    assert "trying 100% of the sectors" in lines[0]


def test_the_bar_follows_all_roots_and_work_without_steps():
    progress = progress_on(stream := Terminal(), logger.NOTE)
    progress.pulse(1.0, "choosing orbitals")
    for seconds, error in enumerate([np.inf, 1e-2, 1e-4], start=2):
        progress.show(record_at(seconds, error=error))
    progress.close(None)
    frames = stream.getvalue().split("\r")
    assert any("choosing orbitals" in frame for frame in frames)
    assert any(" 50%" in frame and "1/3 roots done  mean E -8.8000000" in frame for frame in frames)
