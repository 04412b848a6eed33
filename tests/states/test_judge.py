"""The choice of state, from evidence alone."""

import math
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyscf_mcdfci._runtime.stops import Stop
from pyscf_mcdfci._states import judge
from pyscf_mcdfci._states.judge import (
    Advance,
    Evidence,
    Finish,
    Narrow,
    Penalise,
    Question,
    Root,
    TooFew,
    Widen,
    Witness,
)
from pyscf_mcdfci._states.witnesses import Witnesses

TOLERANCE = 1e-6
FIXED = Question(1, TOLERANCE, resizable=False)


def sector(place, *roots, dimension=10**6, **evidence):
    """Each root is (limit, error), and may add a dictionary of further fields."""
    listed = [
        Root(place, index, limit + error, limit, error, **(more[0] if more else {}))
        for index, (limit, error, *more) in enumerate(roots)
    ]
    return Evidence(listed, dimension, **evidence)


def decision(sectors, question=FIXED):
    return judge.decide(sectors, question, judge.rank(sectors, question))


def test_a_converged_winner_with_distant_rivals_finishes():
    assert decision([sector(0, (-1, 1e-7)), sector(1, (-0.5, 0.01))]) == Finish(Stop.CONVERGED)


def test_a_rival_within_its_error_is_sharpened_first():
    step = decision([sector(0, (-1, 1e-7)), sector(1, (-0.999, 0.01))])
    assert step.sector == 1
    assert TOLERANCE < step.goals[0] < 0.01


def test_the_winner_is_the_lowest_limit_and_the_result_the_lowest_energy():
    standings = judge.rank([sector(0, (-1, 1e-3)), sector(1, (-1.01, 0.1))], FIXED)
    assert [standings.winners[0].sector, standings.chosen[0].sector] == [1, 0]


def test_a_first_estimate_rules_out_less_than_a_trend():
    winner = sector(0, (-1, 1e-7))
    assert decision([winner, sector(1, (-0.9, 0.1))]) == Finish(Stop.CONVERGED)
    assert decision([winner, sector(1, (-0.9, 0.1), estimates=1)]).sector == 1


def test_an_estimate_that_proved_too_small_in_one_sector_is_doubted_in_all():
    winner = sector(0, (-1, 1e-7), underestimates=[(0.1, 5.0)])
    assert decision([winner, sector(1, (-0.7, 0.1))]).sector == 1


@pytest.mark.parametrize("fields", [{"estimates": 1}, {}])
def test_a_winner_without_a_sound_trend_does_not_stop(fields):
    (step,) = judge.unfinished(
        sectors := [sector(0, (-1, 0.9 * TOLERANCE, {"doubted": not fields}), **fields)],
        FIXED,
        judge.rank(sectors, FIXED),
    )
    assert step.goals[0] <= TOLERANCE / 5


def test_a_known_residual_counts_and_the_estimate_does_not():
    winner = sector(0, (-1, 1e-7, {"residual": 1e-4}))
    assert decision([winner, sector(1, (-0.5, 1e-3, {"residual": 0.1}))]).sector == 1
    assert decision([winner, sector(1, (-0.5, 1e-3, {"residual": 1e-3}))]) == Finish(Stop.CONVERGED)


def test_a_witness_beneath_the_limit_keeps_the_race_going():
    sectors = [sector(0, (-1, 0.9 * TOLERANCE)), sector(1, (-0.5, 0.01))]
    witnesses = [Witness(-1.1, 0.0)]
    assert judge.refutes(witnesses, judge.rank(sectors, FIXED))
    assert not judge.refutes([Witness(-0.99, 0.5)], judge.rank(sectors, FIXED))
    question = Question(1, TOLERANCE, resizable=False, witnesses=witnesses)
    standings = judge.rank(sectors, question)
    assert standings.distrust * 0.9 * TOLERANCE == pytest.approx(0.1, rel=0.01)
    assert {step.sector for step in judge.unfinished(sectors, question, standings)} == {0, 1}


def test_a_witness_that_overrates_its_own_error_lets_the_race_end():
    question = Question(1, TOLERANCE, resizable=False, witnesses=[Witness(-0.99, 0.5)])
    assert decision([sector(0, (-1, TOLERANCE / 100))], question) == Finish(Stop.CONVERGED)


def test_a_witness_that_is_left_well_behind_widens_nothing():
    sectors = [sector(0, (-1, TOLERANCE / 2))]
    for witness, widens in [(Witness(-0.99, 0.03), True), (Witness(-0.99, 0.015), False)]:
        question = Question(1, TOLERANCE, resizable=False, witnesses=[witness])
        assert (judge.rank(sectors, question).distrust > 1) == widens


def test_a_witness_is_held_against_later_estimates():
    """The first estimate of the exact energy is too low for the witness to refute it."""
    solver = Mock(determinants=20000, whole=False)
    race = Mock(contenders=[Mock(solver=solver, is_dense=False)])
    source = Mock(return_value=Mock(energies=[-1.05], errors=[0.01], order=[0]))
    witnesses = Witnesses(source, None, Mock(constant=0.0, problem=Mock(norb=10)), Mock())
    for limit, refuted in [(-1.1, False), (-1.06, False), (-1.0, True), (-0.99, False)]:
        race.standings.return_value = judge.rank([sector(0, (limit, 0.1))], FIXED)
        assert witnesses.review(race, finished=False) == refuted
    assert source.call_count == 1
    race.hear.assert_called_once_with([Witness(-1.05, 0.01)])


def test_a_lower_state_of_another_spin_raises_the_penalty():
    sectors = [sector(0, (-1.2, 1e-3, {"has_spin": False}), (-1, 1e-3), (0, 1e-3))]
    step = decision(sectors, Question(1, TOLERANCE, may_penalise=True))
    assert isinstance(step, Penalise)
    assert step.lift == pytest.approx(0.2, abs=1e-3)
    assert judge.gap_above(sectors, judge.rank(sectors, FIXED)) == -math.inf


@pytest.mark.parametrize("fields", [{}, {"residual": 1e-4}], ids=["sparse", "dense"])
def test_a_sector_without_a_spare_root_gets_one(fields):
    assert isinstance(decision([sector(0, (-1, 1e-7, fields))], Question(1, TOLERANCE)), Widen)


def test_roots_that_are_out_are_dropped_and_come_back_if_the_winner_rises():
    question = Question(1, TOLERANCE)
    assert decision([sector(0, (-1, 1e-3), (0, 1e-3))], question) == Narrow(0, 1)
    assert isinstance(decision([sector(0, (-1, 1e-3), dropped_limit=0)], question), Advance)
    assert decision([sector(0, (-1, 1e-3), dropped_limit=-1.1)], question) == Widen(0, 1)


def test_an_obstacle_or_a_lack_of_states_is_reported():
    stuck = sector(0, (-1, 1e-3), obstacle=Stop.MAX_MEMORY)
    assert decision([stuck]) == Finish(Stop.MAX_MEMORY)
    assert decision([sector(0, (-1, 0, {"has_momentum": False}), dimension=1)]) == TooFew()


def test_of_degenerate_states_the_callers_is_kept():
    sectors = [sector(0, (-1 - 1e-8, 1e-7)), sector(1, (-1, 1e-7), warm=True)]
    assert judge.rank(sectors, FIXED).chosen[0].sector == 1


def test_a_rival_within_the_errors_is_named_and_leaves_no_gap():
    sectors = [sector(0, (-1, 9e-7)), sector(1, (-1 + 2e-7, 9e-7))]
    standings = judge.rank(sectors, FIXED)
    assert judge.close_rival(standings).sector == 1
    assert judge.gap_above(sectors, standings) <= 0


@settings(deadline=None, derandomize=True, max_examples=200)
@given(
    st.lists(
        st.lists(st.tuples(st.floats(-1, 1), st.floats(1e-9, 1)), min_size=1, max_size=3),
        min_size=1,
        max_size=4,
    )
)
def test_it_finishes_only_with_the_lowest_limit_converged(numbers):
    sectors = [sector(place, *sorted(roots)) for place, roots in enumerate(numbers)]
    limit, error = min(root for roots in numbers for root in roots)
    step = decision(sectors)
    if isinstance(step, Finish):
        assert error <= TOLERANCE
        assert judge.rank(sectors, FIXED).winners[0].limit == limit
    else:
        pairs = zip(sectors[step.sector].roots, step.goals, strict=True)
        assert any(root.error > goal for root, goal in pairs)


def test_a_head_start_does_not_hide_a_state_that_is_known_to_be_lower():
    known = {"residual": 1e-9}
    sectors = [sector(0, (-1.0001, 1e-12, known)), sector(1, (-1, 1e-12, known), warm=True)]
    assert judge.rank(sectors, Question(1, 1e-3)).chosen[0].sector == 0
