"""What release 0.1.0 stored still opens, and still works. data/release_0_1/write.py made it."""

import copy
import functools
import io
import json
import pickle
import pickletools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import mean_field, rayleigh_quotient
from pyscf import fci, gto, lib, mcscf, scf

from pyscf_mcdfci import MCDFCI, Checkpoint, SparseVector, load, scan

STORED = Path(__file__).parents[1] / "data" / "release_0_1"
VALUES = json.loads((STORED / "values.json").read_text())
H1E, ERI, ECORE = np.load(STORED / "integrals.npz").values()
SPACE = 9, (3, 3)
# The levels of the stored integrals that each solver holds; the second is the lowest triplet.
LEVELS = {"roots": [0, 1, 2], "lone": [0], "triplet": [1]}


@pytest.fixture
def stored():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


@functools.cache
def exact_energies():
    return fci.direct_spin1.kernel(H1E, ERI, *SPACE, nroots=3, ecore=float(ECORE), tol=1e-9)[0]


def energies_of(ci):
    vectors = ci if isinstance(ci, list) else [ci]
    return [rayleigh_quotient(H1E, ERI, vector, *SPACE) + ECORE for vector in vectors]


def solve(solver, ci0, **options):
    solver.set(stdout=io.StringIO(), verbose=4, **options)
    solver.kernel(H1E, ERI, *SPACE, ci0=ci0, ecore=float(ECORE))
    return solver


@pytest.mark.parametrize("pickled", [False, True])
def test_a_checkpoint_of_several_roots_resumes(stored, pickled):
    checkpoint = stored["checkpoint"] if pickled else load(STORED / "roots.chk")
    saved = np.array(VALUES["roots"]["e_tot"])
    assert isinstance(checkpoint, Checkpoint)
    assert (checkpoint.norb, checkpoint.nelec) == SPACE
    assert checkpoint.e_tot == pytest.approx(saved, abs=1e-12)
    assert checkpoint.error_estimate == pytest.approx(stored["solvers"]["roots"].error_estimate)
    assert energies_of(checkpoint.ci) == pytest.approx(saved, abs=1e-10)
    solver = solve(MCDFCI(nroots=3, conv_tol=1e-7), checkpoint)
    assert "resumes from the checkpoint" in solver.stdout.getvalue()
    assert np.all(solver.history[0].energy <= saved + 1e-10)
    assert solver.e_tot == pytest.approx(exact_energies(), abs=2e-7)


@pytest.mark.parametrize("name", LEVELS)
def test_a_solver_corrects_its_result_and_goes_on_from_it(stored, name):
    solver, exact = stored["solvers"][name], exact_energies()[LEVELS[name]]
    assert type(solver) is MCDFCI
    assert (solver.converged, solver.stop_reason, solver.conv_tol) == (True, "converged", 2e-3)
    assert np.ravel(solver.e_tot).tolist() == VALUES[name]["e_tot"]
    assert energies_of(solver.ci) == pytest.approx(VALUES[name]["e_tot"], abs=1e-10)
    if name == "triplet":  # the release's sum was for the vector before lowering, not for e_tot
        assert abs(solver.e_tot + solver.pt2() - exact) < 0.1 * (solver.e_tot - exact)
    else:
        assert np.ravel(solver.pt2()) == pytest.approx(VALUES[name]["pt2"], rel=0.02)
    limit = solver.extrapolate()
    assert np.all(np.abs(limit.energy - exact) <= 3 * limit.uncertainty)
    if name == "triplet":
        fci.addons.fix_spin_(solver, ss=2)
    assert np.ravel(solve(solver, solver.ci, conv_tol=1e-7).e_tot) == pytest.approx(exact, abs=2e-7)


def test_a_solver_keeps_its_mean_field(stored):
    solver, saved = stored["solvers"]["mean_field"], VALUES["mean_field"]
    assert solver.e_tot == saved["e_tot"][0]
    assert solver.pt2() == pytest.approx(saved["pt2"][0], rel=0.02)
    limit = solver.extrapolate()
    energy, _ = solver.set(conv_tol=1e-6).kernel(ci0=solver.ci)
    fresh = MCDFCI(mean_field("h2o", "6-31g"), frozen=2, conv_tol=1e-6).run()
    assert energy == pytest.approx(fresh.e_tot, abs=2e-6)
    assert abs(limit.energy - energy) <= 3 * limit.uncertainty


def test_an_unsolved_solver_keeps_its_options_and_gains_the_new_ones(stored):
    solver = stored["solvers"]["unsolved"]
    assert (solver.conv_tol, solver.max_memory, solver.ci) == (1e-5, 900, None)
    assert [name for name in vars(MCDFCI()) if not hasattr(solver, name)] == []
    solver = solve(solver, None, max_memory=lib.current_memory()[0] + 900)
    assert solver.e_tot == pytest.approx(exact_energies()[0], abs=2e-5)


def test_vectors_give_their_properties_and_start_a_solve(stored):
    vectors, solver = stored["vectors"], MCDFCI(nroots=3)
    assert all(type(vector) is SparseVector for vector in vectors)
    dense = [vector.to_dense(*SPACE) for vector in vectors]
    expected = fci.direct_spin1.trans_rdm12(dense[0], dense[2], *SPACE)
    assert solver.trans_rdm12(vectors[0], vectors[2], *SPACE)[1] == pytest.approx(
        expected[1], abs=1e-10
    )
    assert solver.spin_square(vectors[1], *SPACE) == pytest.approx(
        fci.spin_op.spin_square0(dense[1], *SPACE)
    )
    assert solve(solver, vectors, conv_tol=1e-6).e_tot == pytest.approx(exact_energies(), abs=2e-6)


def test_records_extrapolations_and_tables_keep_their_values(stored):
    assert stored["history"][-1].energy == pytest.approx(VALUES["lone"]["e_tot"][0], abs=1e-12)
    assert stored["history"] == stored["solvers"]["lone"].history
    limit, table = stored["extrapolation"], stored["table"]
    assert abs(limit.energy - exact_energies()[0]) <= 3 * limit.uncertainty
    assert table.energies.tolist() == VALUES["scan"]
    assert f"{VALUES['scan'][1]:.8f}" in str(table)
    assert "energy" in repr(limit)
    assert "energy" in repr(table[0])


def test_a_sparse_vector_in_pyscfs_chkfile_is_read_and_restarts_casscf():
    path = str(STORED / "pyscf.chk")
    mol, saved = lib.chkfile.load_mol(path), lib.chkfile.load(path, "mcscf")
    mc = mcscf.CASSCF(scf.RHF(mol), 4, 4).set(chkfile=None)
    mc.fcisolver = MCDFCI(mol, dense_limit=0)
    (h1e, ecore), eri = mc.get_h1eff(saved["mo_coeff"]), mc.get_h2eff(saved["mo_coeff"])
    energy = ecore + mc.fcisolver.energy(h1e, eri, saved["ci"], 4, 4)
    assert energy == pytest.approx(VALUES["casscf"], abs=1e-9)
    assert mc.kernel(saved["mo_coeff"], saved["ci"])[0] == pytest.approx(energy, abs=1e-6)


def test_a_scan_takes_its_points_from_the_folder(tmp_path):
    """They are marked, so that a point computed anew cannot pass for a stored one."""
    folder = shutil.copytree(STORED / "scan", tmp_path / "scan")
    for path in folder.iterdir():
        path.write_text(path.read_text().replace('"ndet": 69', '"ndet": 12345'))
    hydride = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
    table = scan(hydride, [f"Li 0 0 0; H 0 0 {r}" for r in (1.6, 2.0)], folder=folder)
    assert table.energies.tolist() == VALUES["scan"]
    assert [point.ndet for point in table] == [12345, 12345]


def test_old_pickles_open_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['solvers']['lone'].pt2())"
    content = (STORED / "objects.pickle").read_bytes()
    output = subprocess.check_output([sys.executable, "-c", script], input=content)
    assert float(output) == pytest.approx(VALUES["lone"]["pt2"][0], rel=0.02)


def private_names_in(value):
    """Protocol 2 writes each class or function as the one string "module name"."""
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {name for operation, name, _ in operations if operation.name == "GLOBAL"}
    return {name for name in names if name.startswith(("pyscf_mcdfci.", "pyscf_mcdfci _"))}


def test_new_pickles_name_nothing_private(stored, tmp_path):
    roots = MCDFCI(nroots=2, chkfile=tmp_path / "chk", conv_tol=1e-2, dense_limit=0)
    triplet = fci.addons.fix_spin_(MCDFCI(conv_tol=1e-2, dense_limit=0), ss=2)
    mc = mcscf.CASSCF(mean_field("lih"), 4, 2)
    mc.fcisolver = MCDFCI(mc.mol)
    fresh = [solve(roots, None), solve(triplet, None).undo_fix_spin(), mc.run().fcisolver]
    roots.make_rdm12(roots.ci[0], *SPACE)
    everything = [stored, fresh, copy.copy(roots), load(tmp_path / "chk"), roots.extrapolate()]
    assert private_names_in(everything) == set()
    again = pickle.loads(pickle.dumps(fresh))
    assert np.hstack([s.pt2() for s in again]) == pytest.approx(np.hstack([s.pt2() for s in fresh]))
