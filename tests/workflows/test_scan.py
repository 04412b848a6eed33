import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from pyscf import fci, gto, scf

from pyscf_mcdfci import scan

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
