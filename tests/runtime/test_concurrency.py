import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from oracles import active_space

from pyscf_mcdfci import MCDFCI


def energy(problem):
    return MCDFCI(conv_tol=1e-4, threads=2, verbose=0).kernel(*problem)[0]


@pytest.fixture(scope="module")
def solved():
    problems = [(*active_space(name, "6-31g", 12, (4, 4))[:2], 12, 8) for name in ("h2o", "n2")]
    return problems, [energy(problem) for problem in problems]


def test_two_solvers_in_two_threads(solved):
    problems, expected = solved
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(energy, problems)) == expected


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_process_pool_after_threaded_use(solved, method):
    problems, expected = solved
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(method)) as pool:
        assert list(pool.map(energy, problems, timeout=120)) == expected
    assert energy(problems[0]) == expected[0]
