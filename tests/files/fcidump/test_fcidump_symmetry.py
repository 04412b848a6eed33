"""Readings of ORBSYM and the rules for ISYM."""

import pytest
from fcidump_samples import CLEAN, read, refusal, with_keys
from pyscf import fci, gto, scf
from pyscf.tools import fcidump

from pyscf_mcdfci._files.fcidump import read_fcidump

# Allowed only where the product of all four irreps is totally symmetric.
BODY = "0.1 1 2 3 4\n-1 1 1 0 0\n1 0 0 0 0\n"


@pytest.mark.parametrize(
    ("keys", "expected", "note"),
    [
        ("", (None, None, 1), None),
        ("ORBSYM=4*1 ISYM=1", (None, None, 1), None),
        ("ORBSYM=4*0 ISYM=1", (None, None, 1), None),
        ("ORBSYM=4*1 ISYM=2", (None, None, 1), "ISYM=2 is ignored"),
        ("ORBSYM=1,2,3,4", ((0, 1, 2, 3), None, 1), None),
        ("ORBSYM=1,2,3,4 ISYM=0", ((0, 1, 2, 3), None, 1), None),
        ("ORBSYM=1,2,3,4 ISYM=1", ((0, 1, 2, 3), 0, 1), None),
        ("ORBSYM=1,2,7,8 ISYM=7", ((0, 1, 6, 7), 6, 1), None),
        ("ORBSYM=1,1,2,2 ISYM=1", ((0, 0, 1, 1), 0, 1), None),
        ("ORBSYM=1,2,3,4 ISYM=1 MS2=2", ((0, 1, 2, 3), None, 1), "no determinant"),
        ("ORBSYM=0,1,2,3 ISYM=1", ((0, 1, 2, 3), None, 0), None),
        ("ORBSYM=0,1,2,3 ISYM=2", ((0, 1, 2, 3), None, 0), "ISYM=2 is ignored"),
        ("ORBSYM=1,2,4,7 ISYM=1", ((1, 2, 4, 7), None, 0), None),
        ("ORBSYM=10,11,2,23", ((0, 1, 2, 3), None, 0), None),
        ("ORBSYM=1,1,1,2 ISYM=1", (None, None, 1), "line 2: '0.1 1 2 3 4'"),
        ("ORBSYM=0,1,1,1", (None, None, 1), "integrals break it"),
        ("ORBSYM=1,1,-5,-5", (None, None, 1), "fit neither"),
        ("ORBSYM=2,1,2,1 ISYM=1", ((2, 1, 2, 1), None, 0), "the lowest state of any irrep"),
        ("ORBSYM=2,1,2,1 ISYM=1 UHF=F", ((1, 0, 1, 0), 0, 1), None),
        ("ORBSYM=2,1,2,1 ISYM=2", ((1, 0, 1, 0), 1, 1), None),
        ("ORBSYM=9,9,1,1", (None, None, 1), "fit neither"),
    ],
)
def test_labels_and_target(tmp_path, keys, expected, note):
    dump = read(tmp_path, with_keys(f"NORB=4 NELEC=2 {keys}", BODY))
    assert (dump.orbsym, dump.wfnsym, dump.label_base) == expected
    assert [note in text for text in dump.notes] == ([True] if note else [])
    assert dump.eri.sum() == 0.1


@pytest.mark.parametrize(("value", "orbsym"), [(1e-11, (0, 4)), (1e-5, None)])
def test_forbidden_integral_is_kept(tmp_path, value, orbsym):
    dump = read(tmp_path, f"{CLEAN}{value} 2 1 0 0\n")
    assert (dump.orbsym, dump.h1e[0, 1]) == (orbsym, value)


def test_isym_out_of_range_is_refused(tmp_path):
    assert "'ISYM=9' is no irrep" in refusal(tmp_path, CLEAN.replace("ISYM=1", "ISYM=9"))


@pytest.mark.parametrize(("irrep", "wfnsym"), [(5, 4), ("any", None)])
def test_isym_does_not_matter_beside_the_callers_irrep(tmp_path, irrep, wfnsym):
    dump = read(tmp_path, CLEAN.replace("ISYM=1", "ISYM=9"), irrep=irrep)
    assert (dump.wfnsym, dump.notes) == (wfnsym, ())


@pytest.mark.parametrize(
    ("irrep", "expected"), [(0, (0, 0)), (1, (0, 1)), (2, (1, 1)), (3, (3, 0))]
)
def test_the_callers_irrep_settles_ambiguous_labels(tmp_path, irrep, expected):
    dump = read(tmp_path, with_keys("NORB=4 NELEC=2 ORBSYM=2,1,2,1 ISYM=1", BODY), irrep=irrep)
    assert (dump.wfnsym, dump.label_base, dump.notes) == (*expected, ())


def test_isym_with_other_electrons_is_noted(tmp_path):
    assert read(tmp_path, CLEAN, nelec=2, ms2=0).notes == ()
    assert "still applies" in read(tmp_path, CLEAN, nelec=1, ms2=1).notes[0]


@pytest.mark.parametrize("molpro_orbsym", [False, True])
def test_file_written_by_pyscf(tmp_path, molpro_orbsym):
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", symmetry="C2v", verbose=0)
    mean_field = scf.RHF(mol).run()
    path = str(tmp_path / "lih.fcidump")
    fcidump.from_scf(mean_field, path, molpro_orbsym=molpro_orbsym)
    dump = read_fcidump(path)
    energy, _ = fci.direct_spin1.kernel(dump.h1e, dump.eri, dump.norb, dump.nelec, ecore=dump.ecore)
    assert energy == pytest.approx(fci.FCI(mean_field).kernel()[0], abs=1e-9)
    assert (dump.label_base, dump.wfnsym) == (int(molpro_orbsym), None)
    assert len(dump.notes) == molpro_orbsym  # 1, 2 and 3 could be zero-based too
    labels = [irrep + dump.label_base for irrep in dump.orbsym]
    assert labels == fcidump.read(path, verbose=False)["ORBSYM"]
