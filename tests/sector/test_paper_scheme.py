"""scheme="paper" against a transcription of the paper's section 2.2."""

import numpy as np
import pytest
from oracles import dense_hamiltonian, random_integrals
from pyscf import gto, scf

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._sector.descent import Descent

NORB, NELEC = 7, (3, 2)


def paper_descent(h, start, k, tau, steps):
    """Yields the energy, c and the moving average of the step after each iteration.

    The paper leaves the order of a block's columns open; the engine takes revisits first. `tau` and
    the step refer to the normalised vector.
    """
    c = np.zeros(len(h))
    c[start] = np.sqrt(-h[start, start])
    b = np.where(np.abs(h[start]) > tau, h[start] * c[start], 0)
    chosen, average = np.array([start]), None
    for _ in range(steps):
        nearby = np.flatnonzero(np.any(h[chosen] != 0, axis=0) & (b != 0))
        nearby = np.setdiff1d(nearby, chosen)  # their gradient is zero
        chosen = nearby[np.argsort(-np.abs(b + (c @ c) * c)[nearby])[:k]]
        chosen = chosen[np.argsort(c[chosen] == 0, kind="stable")]
        y = c.copy()
        y[chosen] = 0
        q = np.column_stack([y / np.linalg.norm(y), np.eye(len(h))[:, chosen]])
        values, vectors = np.linalg.eigh(q.T @ h @ q)
        z = np.sqrt(-values[0]) * vectors[:, 0] * np.sign(vectors[0, 0])
        gamma = z[0] / np.linalg.norm(y)
        a = z[1:] - gamma * c[chosen]
        c, b = q @ z, gamma * b
        for column, size in zip(chosen, a, strict=True):
            update = h[column] * size
            b += np.where((b != 0) | (np.abs(update) > tau * np.linalg.norm(c)), update, 0)
        b[chosen] = h[chosen] @ c
        step = np.linalg.norm(a) / np.linalg.norm(c)
        average = step if average is None else 0.99 * average + 0.01 * step
        yield c @ b / (c @ c), c / np.linalg.norm(c), average


@pytest.fixture(scope="module")
def problem():
    h1e, eri = random_integrals(NORB, 4)
    h1e, eri = h1e / 4 + np.diag(np.arange(NORB) - 9.0), eri / 2
    h = dense_hamiltonian(h1e, eri, NORB, NELEC)
    return h1e, eri, h, np.abs(np.linalg.eigh(h)[1][:, 0]).argmax()


@pytest.mark.parametrize("tau", [0, 1e-3])
@pytest.mark.parametrize(("k", "steps"), [(1, 150), (5, 60), (40, 12)])
def test_matches_the_transcription_step_by_step(problem, k, steps, tau):
    h1e, eri, h, start = problem
    solver = MCDFCI(
        scheme="paper", block_size=k, tau=tau, max_steps=steps, conv_tol=1e-12, verbose=0
    )
    solver.kernel(h1e, eri, NORB, NELEC)
    expected = list(paper_descent(h, start, k, tau, steps))
    assert solver.history[-1].step == steps
    assert len(solver.history) > steps / 3
    for record in solver.history[1:]:
        energy, c, _ = expected[record.step - 1]
        assert record.energy == pytest.approx(energy, abs=1e-11)
        assert record.ndet == np.count_nonzero(c)
    np.testing.assert_allclose(solver.ci.ravel(), expected[-1][1], atol=1e-12)


def test_the_moving_average_stops_at_the_papers_step(problem):
    h1e, eri, h, start = problem
    solver = MCDFCI(scheme="paper", block_size=2, tau=0, step_tol=0.03, conv_tol=1e-12, verbose=0)
    solver.kernel(h1e, eri, NORB, NELEC)
    averages = np.array([average for *_, average in paper_descent(h, start, 2, 0, 400)])
    assert solver.stop_reason == "step_tol"
    assert solver.history[-1].step == np.argmax(averages < 0.03) + 1


def test_no_spare_root_is_carried_along_in_a_large_basis(monkeypatch):
    carried = []
    advance = Descent.advance

    def note_roots(descent, *arguments):
        if descent.work.settings.scheme == "paper":
            carried.append(descent.roots)
        advance(descent, *arguments)

    monkeypatch.setattr(Descent, "advance", note_roots)
    mol = gto.M(atom="N 0 0 0; N 0 0 1.12", basis="cc-pvtz", symmetry="D2h", verbose=0)
    MCDFCI(scf.RHF(mol).run(), scheme="paper", block_size=4, max_steps=1).run()
    assert carried == [1]
