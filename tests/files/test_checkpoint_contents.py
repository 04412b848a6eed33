"""What a checkpoint holds besides its vectors, and which format that makes it."""

import fcntl
import io
import os
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from oracles import exact_levels, hubbard, rayleigh_quotient
from pyscf import fci
from test_checkpoint import RING, log_of, repair_checksum, solve

from pyscf_mcdfci import MCDFCI, CheckpointError, load
from pyscf_mcdfci._files.checkpoint import saved_solution, saver, write_checkpoint
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._model.target import Target
from pyscf_mcdfci._runtime.ranks import ALONE
from pyscf_mcdfci._runtime.stops import Stop

CHAIN = (*hubbard(7, 4.0, ring=False), 7, (4, 3))
ORBITALS = np.linalg.eigh(CHAIN[0])[1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.chk"


def version_of(path):
    return int(path.read_bytes().split(b"\n")[1].split()[1])


def with_spin(ss, shift, problem, ci0=None, **options):
    solver = fci.addons.fix_spin_(MCDFCI(verbose=4, threads=1, **options), ss=ss, shift=shift)
    solver.stdout = io.StringIO()
    solver.kernel(*problem, ci0=ci0)
    return solver


@pytest.mark.parametrize("pickled", [False, True])
def test_a_rotation_is_kept_in_format_2(path, pickled):
    first = solve(CHAIN, chkfile=path, orbitals=ORBITALS, nroots=2, conv_tol=1e-2)
    checkpoint = pickle.loads(pickle.dumps(load(path))) if pickled else load(path)
    assert version_of(path) == 2
    assert all(np.array_equal(ci.rotation, ORBITALS) for ci in checkpoint.ci)
    energies = [rayleigh_quotient(*CHAIN[:2], ci, *CHAIN[2:]) for ci in checkpoint.ci]
    assert energies == pytest.approx(first.e_tot, abs=1e-10)
    resumed = solve(CHAIN, checkpoint, orbitals=ORBITALS, nroots=2)
    assert "resumes from the checkpoint" in log_of(resumed)
    assert np.all(resumed.history[0].energy <= first.e_tot + 1e-10)
    assert resumed.e_tot == pytest.approx(exact_levels(*CHAIN)[:2], abs=3e-8)


@pytest.mark.parametrize(
    ("rotation", "message"), [(None, "bad version"), (2 * ORBITALS, "bad rotation")]
)
def test_a_lost_or_skewed_rotation_is_refused(path, rotation, message):
    solve(CHAIN, chkfile=path, orbitals=ORBITALS, max_steps=1)
    with h5py.File(path, "r+") as file:
        del file["rotation"]
        if rotation is not None:
            file["rotation"] = rotation
    repair_checksum(path)
    with pytest.raises(CheckpointError, match=message):
        load(path)


def test_products_do_not_outlive_their_rotation(path):
    solve(CHAIN, chkfile=path, orbitals=ORBITALS, max_steps=1)
    with h5py.File(path, "r+") as file:
        file["rotation"][...] = ORBITALS[:, ::-1]
    repair_checksum(path)
    assert all(part.products is None for part in saved_solution(load(path)).parts)


def test_rivals_and_the_stop_come_back_and_leave_the_file_in_format_1(path):
    solve(RING, chkfile=path, nroots=3, max_steps=3)
    checkpoint = load(path)
    solution = saved_solution(checkpoint)
    assert solution.stop is Stop.MAX_STEPS
    rivals = [*solution.parts, replace(solution.parts[0], products=None)]
    write_checkpoint(str(path), replace(checkpoint, _solution=replace(solution, rivals=rivals)))
    assert version_of(path) == 1
    assert np.array_equal(load(path).e_tot, checkpoint.e_tot)
    for found, rival in zip(saved_solution(load(path)).rivals, rivals, strict=True):
        for name in ("parity", "determinants", "values", "products"):
            assert np.array_equal(getattr(found, name), getattr(rival, name))


def test_another_shift_resumes_and_energies_lack_the_penalty(path):
    first = with_spin(0, 0.1, RING, chkfile=path, max_steps=3)
    checkpoint = load(path)
    energy = rayleigh_quotient(*RING[:2], checkpoint.ci, *RING[2:])
    assert [first.e_tot, checkpoint.e_tot] == pytest.approx([energy] * 2, abs=1e-10)
    resumed = with_spin(0, 0.7, RING, checkpoint)
    assert "resumes from the checkpoint" in log_of(resumed)
    assert resumed.e_tot == pytest.approx(fci.direct_spin1.kernel(*RING)[0], abs=3e-8)
    assert "resumes" not in log_of(with_spin(2, 0.1, RING, checkpoint, max_steps=0))


def test_a_penalty_of_the_release_is_taken_over_with_its_products(path):
    """The file was written by release 0.1.0 for CHAIN, with shift=0.37 and max_steps=2."""
    checkpoint = load(os.path.join(os.path.dirname(__file__), "../data/release_0_1/penalty.chk"))
    solution = saved_solution(checkpoint)
    assert solution.penalty == 0.37
    assert solution.parts[0].products is not None
    resumed = with_spin(0.75, 0.1, CHAIN, checkpoint, chkfile=path, max_steps=1)
    assert "resumes from the checkpoint" in log_of(resumed)
    energy = rayleigh_quotient(*CHAIN[:2], resumed.ci, *CHAIN[2:])
    assert resumed.e_tot == pytest.approx(energy, abs=1e-10)
    final = with_spin(0.75, 0.1, CHAIN, load(path))
    assert final.e_tot == pytest.approx(exact_levels(*CHAIN)[0], abs=3e-8)


@pytest.mark.parametrize("penalty", [None, 0.01])
def test_a_penalty_that_the_solver_chose_comes_back(path, penalty):
    solve(CHAIN, chkfile=path, max_steps=1)
    solution = replace(saved_solution(load(path)), penalty=penalty)
    saver(str(path), make_problem(*CHAIN), Target(), ALONE, log=None)(solution)
    assert saved_solution(load(path)).penalty == penalty


def test_lowered_roots_are_orthonormal(path):
    with_spin(2, 0.1, RING, chkfile=path, nroots=4, max_steps=3)
    dense = np.array([ci.to_dense(*RING[2:]).ravel() for ci in load(path).ci])
    assert dense @ dense.T == pytest.approx(np.eye(4), abs=1e-12)


def test_a_run_says_when_another_writes_its_checkpoint(path):
    def other_run(record):
        if not path.exists():
            assert "another run" not in log_of(solve(CHAIN, chkfile=path, max_steps=1))

    solver = solve(RING, chkfile=path, conv_tol=1e-2, callback=other_run)
    assert log_of(solver).count("another run writes to it too") == 1
    assert load(path).e_tot == pytest.approx(solver.e_tot, abs=1e-12)
    assert "another run" not in log_of(solve(RING, load(path), chkfile=path, conv_tol=1e-2))


def test_the_partial_file_of_a_living_writer_is_left_alone(path):
    partial = path.with_name(path.name + ".mcdfci-partial-0123abcd")
    with partial.open("wb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        solve(CHAIN, chkfile=path, max_steps=1)
        assert partial.exists()
    solve(CHAIN, chkfile=path, max_steps=1)
    assert os.listdir(path.parent) == [path.name]
