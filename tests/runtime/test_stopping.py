import itertools

import numpy as np
import pytest
from oracles import active_space, rayleigh_quotient

from pyscf_mcdfci import MCDFCI

NORB, NELEC = 11, (5, 5)


def solve(**options):
    h1e, eri, _ = active_space("n2", "6-31g", NORB, NELEC)
    solver = MCDFCI(verbose=0, **options)
    solver.kernel(h1e, eri, NORB, NELEC)
    first = solver.ci if solver.nroots == 1 else solver.ci[0]
    assert np.min(solver.e_tot) == pytest.approx(
        rayleigh_quotient(h1e, eri, first, NORB, NELEC), abs=1e-10
    )
    assert np.all(solver.error_estimate > 0)
    assert np.array_equal(solver.history[-1].energy, solver.e_tot)
    return solver


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}, {"block_size": 3}, {"nroots": 2}])
@pytest.mark.parametrize("steps", [0, 1, 2, 3, 4, 5, 11])
def test_max_steps_is_exact(steps, options):
    solver = solve(max_steps=steps, **options)
    assert (solver.converged, solver.stop_reason) == (False, "max_steps")
    assert solver.history[-1].step == steps


@pytest.mark.parametrize("scheme", ["tuned", "paper"])
def test_max_time(scheme):
    assert solve(max_time=0, scheme=scheme).stop_reason == "max_time"


def test_the_callback_sees_every_record_and_can_stop_the_run():
    seen = []
    solver = solve(callback=lambda record: seen.append(record) or record.ndet > 2000)
    assert solver.stop_reason == "callback"
    assert [record.step for record in seen] == [record.step for record in solver.history]
    assert [record.ndet > 2000 for record in seen] == [False] * (len(seen) - 1) + [True]


def test_step_tol_in_the_tuned_scheme():
    solver = solve(step_tol=1e-2, block_size=8, conv_tol=1e-12)
    assert (solver.converged, solver.stop_reason) == (False, "step_tol")


def test_history_descends():
    solver = solve(conv_tol=1e-6)
    assert solver.stop_reason == "converged"
    for earlier, later in itertools.pairwise(solver.history):
        assert later.step > earlier.step
        assert later.seconds >= earlier.seconds
        assert later.energy <= earlier.energy + 1e-12
    assert solver.history[-1].ndet == solver.ndet == np.count_nonzero(solver.ci)
    assert solver.history[-1].memory > 10
