"""The last rank leaves its script early, and the job must end, not hang."""

from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("leaving_rank.py")


@pytest.mark.parametrize(
    ("runner", "moment", "way", "message"),
    [
        ("python", "first", "exception", "ZeroDivisionError"),
        ("python", "first", "exit", "no input"),
        ("mpi4py", "first", "raised_exit", "no input"),
        ("python", "between", "exception", "ZeroDivisionError"),
        ("python", "between", "success", "rank 1 has exited"),
        ("python", "between", "finalize", "rank 1 has exited"),
        ("python", "last", "exit", "no input"),
        ("mpi4py", "last", "exit", "no input"),
        ("mpi4py", "last", "raised_exit", "no input"),
    ],
)
def test_the_job_ends_and_says_why(launcher, runner, moment, way, message):
    prefix = ["-m", "mpi4py"] if runner == "mpi4py" else []
    done = launcher.run(2, *prefix, SCRIPT, moment, way)
    assert done.returncode != 0 and message in done.stderr


@pytest.mark.parametrize("way", ["success", "caught_exit"])
def test_a_rank_that_is_merely_done_lets_the_others_finish(launcher, way):
    done = launcher.run(2, SCRIPT, "done", way)
    assert (done.returncode, done.stdout) == (0, "finished\n"), done.stderr
