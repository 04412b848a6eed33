"""Something goes wrong on the last rank alone, and all ranks end in the same way."""

import pytest
from launching import PATIENT

from pyscf_mcdfci import load

RAISED = {
    "error_in_a_callback": (ZeroDivisionError, "division"),
    "bad_option": (ValueError, "conv_tol=-1"),
    "no_memory": (MemoryError, "max_memory=1 MB"),
    "another_call": (RuntimeError, "no longer in step"),
    "share_without_comm": (ValueError, "solver.gather"),
    "freed_communicator": (ValueError, "has been freed"),
}
STOPPED = {
    "called_off": "callback",
    "out_of_time": "max_time",
    "interrupted": "interrupted",
    "terminated": "interrupted",
    "full_budget": "max_memory",
}


@pytest.fixture(scope="module")
def ranks(launcher, tmp_path_factory):
    names = [*RAISED, *STOPPED, "desertion"]
    return launcher.run_programs(2, tmp_path_factory.mktemp("stops"), names, status=3)


@pytest.mark.parametrize("name", RAISED)
def test_all_raise(ranks, name):
    kind, text = RAISED[name]
    for outcomes in ranks:
        assert isinstance(outcomes[name], kind) and text in str(outcomes[name])


@pytest.mark.parametrize("name", STOPPED)
def test_all_stop_with_one_result(ranks, name):
    assert ranks[0][name] == ranks[1][name]
    assert ranks[0][name][0] == STOPPED[name]


@pytest.mark.parametrize("name", ["interrupted", "terminated"])
def test_a_signal_leaves_a_checkpoint(ranks, name):
    _, energy, saved = ranks[0][name]
    assert saved == pytest.approx(energy, abs=1e-12)


def test_ctrl_c_at_the_launcher_leaves_a_result_and_a_checkpoint(launcher, tmp_path):
    first, second = launcher.run_programs(
        2, tmp_path, ["endless"], status=None, interrupt_after="under way", environment=PATIENT
    )
    reason, energy = first["endless"]
    assert first == second and reason == "interrupted"
    assert load(tmp_path / "endless.chk").e_tot == pytest.approx(energy, abs=1e-12)


def test_the_tight_rank_keeps_to_its_budget(ranks):
    assert ranks[1]["full_budget"][2]


def test_a_rank_that_exits_is_not_waited_for(ranks):
    assert "rank 1 has exited" in str(ranks[0]["desertion"])
