"""A slice of the campaign that benchmarks/right_states.py runs in full."""

import campaign
import pytest

from pyscf_mcdfci._states import regime


@pytest.mark.parametrize("problem", range(1, 9))
def test_no_state_is_wrong(problem, monkeypatch):
    """Every third case is left to the descent and its check, as in a larger space."""
    first = problem * campaign.CASES_PER_PROBLEM
    for seed in range(first, first + 12):
        monkeypatch.setattr(regime, "_SMALL_SPACE", 5000 if seed % 3 else 0)
        case = campaign.case_of(seed)
        assert not case.is_wrong(case.errors()), case.description
