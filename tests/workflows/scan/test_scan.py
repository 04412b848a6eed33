import json
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

from pyscf_mcdfci import MCDFCI, scan

GEOMETRIES = [f"Li 0 0 0; H 0 0 {distance}" for distance in (1.4, 1.6, 2.5)]
MOL = gto.M(atom=GEOMETRIES[0], basis="6-31g", verbose=0)


@pytest.fixture(scope="module")
def exact():
    molecules = [MOL.set_geom_(geometry, inplace=False) for geometry in GEOMETRIES]
    return np.array([fci.FCI(scf.RHF(mol).run()).kernel()[0] for mol in molecules])


def test_energies_lie_within_their_error_bars(exact):
    table = scan(MOL, GEOMETRIES, conv_tol=1e-4)
    assert np.all(np.abs(table.energies - exact) < 3 * table.uncertainties + 1e-9)
    assert np.all(table.uncertainties < 1e-4)
    assert f"{table[2].energy:.8f}" in str(table).splitlines()[3]


def test_on_an_executor(exact):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        table = scan(MOL, GEOMETRIES, executor=pool, extrapolate=False, threads=1)
    np.testing.assert_allclose(table.energies, exact, atol=2e-8)


def test_a_failed_point_is_retried_and_the_others_are_kept(tmp_path, exact):
    runs = []

    def fail_second(record):
        runs.extend([record] * (record.step == 0))
        if len(runs) == 2:
            raise RuntimeError("node lost")

    first = scan(MOL, GEOMETRIES, folder=tmp_path, callback=fail_second)
    assert [point.failure for point in first] == [None, "RuntimeError: node lost", None]
    assert np.isnan(first.energies[1])
    second = scan(MOL, GEOMETRIES, folder=tmp_path, callback=fail_second)
    assert len(runs) == 4
    assert (second[0], second[2]) == (first[0], first[2])
    np.testing.assert_allclose(second.energies, exact, atol=2e-8)


def test_saved_points_of_another_question_or_format_are_not_taken(tmp_path):
    scan(MOL, GEOMETRIES[:1], folder=tmp_path, conv_tol=1e-3)
    (path,) = tmp_path.iterdir()
    scan(MOL, GEOMETRIES[:1], folder=tmp_path, conv_tol=1e-4)
    assert len(list(tmp_path.iterdir())) == 2
    path.write_text(json.dumps({"version": 2}))
    with pytest.raises(ValueError, match="newer format"):
        scan(MOL, GEOMETRIES[:1], folder=tmp_path, conv_tol=1e-3)


def test_a_mistyped_option_raises_before_any_point():
    with pytest.raises(TypeError, match="conv_tl"):
        scan(MOL, GEOMETRIES, conv_tl=1e-3)


def test_several_roots_of_one_spin():
    mol = gto.M(atom=GEOMETRIES[0], symmetry="C2v", verbose=0)
    table = scan(mol, GEOMETRIES, nroots=4, ss=0)
    for geometry, energies in zip(GEOMETRIES, table.energies, strict=True):
        solver = fci.FCI(scf.RHF(gto.M(atom=geometry, verbose=0)).run())
        levels, vectors = solver.kernel(nroots=12)
        singlets = [solver.spin_square(ci, 6, 4)[0] < 1 for ci in vectors]
        np.testing.assert_allclose(energies, levels[singlets][:4], atol=1e-7)
    np.testing.assert_allclose(table.spin_squares, np.zeros((3, 4)), atol=1e-5)
    assert sorted(table.irreps[0]) == ["A1", "A1", "B1", "B2"]
    np.testing.assert_array_equal(table.gaps[:, 0], np.diff(table.energies)[:, 0])
    assert len(str(table).splitlines()) == 13


@pytest.mark.parametrize("symmetry", [True, False])
def test_the_lowest_state_is_found_whatever_the_irrep_of_the_mean_field(symmetry):
    geometries = [f"N 0 0 0; O 0 0 {distance}" for distance in (1.15, 1.6, 2.0, 2.5, 3.0)]
    mol = gto.M(atom=geometries[0], spin=1, symmetry=symmetry, verbose=0)
    table = scan(mol, geometries, conv_tol=1e-6)
    assert table.energies[3] == pytest.approx(-127.525145, abs=2e-6)
    np.testing.assert_allclose(table.spin_squares, 0.75, atol=0.02)
    assert set(table.irreps) <= ({"E1x", "E1y"} if symmetry else {None})


@pytest.mark.slow
def test_a_triplet_just_above_is_not_taken_for_the_singlet():
    geometries = [f"Li 0 0 0; F 0 0 {distance}" for distance in (5.0, 5.5, 6.0)]
    mol = gto.M(atom=geometries[0], basis="6-31g", symmetry="C2v", verbose=0)
    table = scan(mol, geometries, frozen=2, wfnsym="A1", conv_tol=1e-3)
    assert np.all(table.spin_squares[:2] < 0.1)


@pytest.mark.parametrize(
    ("symmetry", "options", "trusted"),
    [
        (False, {}, True),
        (True, {"wfnsym": "A1"}, True),
        (True, {}, False),
        (True, {"wfnsym": "A1", "conv_tol": 1e-3}, False),
    ],
)
def test_points_of_format_1_are_computed_again_if_they_may_be_wrong(
    symmetry, options, trusted, tmp_path
):
    mol = gto.M(atom=GEOMETRIES[0], symmetry=symmetry, verbose=0)
    (right,) = scan(mol, GEOMETRIES[:1], folder=tmp_path, **options)
    (path,) = tmp_path.iterdir()
    path.unlink()
    old = {"energy": -7.0, "uncertainty": 1e-9, "variational": -7.0, "ndet": 9, "failure": None}
    text = json.dumps({"version": 1, "stop_reason": "converged", **old})
    path.with_name(path.name.replace(".2.", ".")).write_text(text)
    table = scan(mol, GEOMETRIES[:1], folder=tmp_path, **options)
    assert table.energies[0] == pytest.approx(-7.0 if trusted else right.energy, abs=1e-6)


def test_a_forked_pool_after_a_threaded_mean_field(exact):
    script = f"""
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pyscf import gto, scf
from pyscf_mcdfci import MCDFCI, scan
mol = gto.M(atom={GEOMETRIES[0]!r}, basis="6-31g", verbose=0)
scf.RHF(mol).run()
with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork")) as pool:
    print(*scan(mol, {GEOMETRIES!r}, executor=pool).energies)
    print(*pool.submit(scan, mol, {GEOMETRIES!r}).result().energies)
"""
    threaded = {**os.environ, "OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=threaded, timeout=200)
    np.testing.assert_allclose(np.array(printed.split(), float), np.tile(exact, 2), atol=1e-7)


@pytest.mark.parametrize("prepared", [False, True])
def test_optimised_orbitals_go_on_from_the_last_point(prepared, monkeypatch):
    chains = ["; ".join(f"H 0 0 {step * site}" for site in range(8)) for step in (1.8, 1.9)]
    fields = [scf.RHF(gto.M(atom=chain, verbose=0)).run() for chain in chains]
    kernel, starts, ends = MCDFCI.kernel, [], []

    def watched(solver, *args, ci0=None, **kwargs):
        energy, ci = kernel(solver, *args, ci0=ci0, **kwargs)
        starts.append(ci0[0] if isinstance(ci0, list) else ci0)
        ends.append(ci)
        return energy, ci

    monkeypatch.setattr(MCDFCI, "kernel", watched)
    subject = mcscf.CASCI(fields[0], 8, 8) if prepared else fields[0].mol
    table = scan(subject, chains, conv_tol=1e-4, extrapolate=False, orbitals="optimised")
    exact = [fci.FCI(mf).kernel(nroots=2)[0][0] for mf in fields]
    np.testing.assert_allclose(table.energies, exact, atol=2e-4, rtol=0)
    assert starts[0] is None
    np.testing.assert_array_equal(starts[1].coefficients, ends[0].coefficients)
    np.testing.assert_allclose(starts[1].rotation, ends[0].rotation, atol=0.05)
