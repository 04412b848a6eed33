"""Restricted bodies: numbers, index orders, repeats and constants."""

import re

import numpy as np
import pytest
from fcidump_samples import (
    BODY,
    CLEAN,
    HEADER,
    assert_is_clean_sample,
    lines,
    random_unrestricted,
    read,
    refusal,
    with_keys,
)
from pyscf import ao2mo, fci, gto, scf
from pyscf.tools import fcidump

from pyscf_mcdfci._files.fcidump import read_fcidump

MANY_BLANK_LINES = "\n" * 300_000  # puts what follows into another chunk


@pytest.mark.parametrize(
    ("word", "value"),
    [
        *[("1.0E-01", 0.1), ("0.1E+00", 0.1), ("-1.", -1), ("+4", 4), (".5", 0.5)],
        *[("1.0D-01", 0.1), ("1d2", 100), ("0.1-100", 1e-101), ("-0.1+101", -1e100)],
    ],
)
def test_number_forms(tmp_path, word, value):
    assert read(tmp_path, with_keys("NORB=1 NELEC=1", f"{word} 1 1 0 0\n")).h1e[0, 0] == value


def test_every_index_order_in_any_sequence(tmp_path):
    (h1e, _), (eri, _, _) = random_unrestricted(11)
    body = (lines(eri) + lines(h1e) + "7 0 0 0 0\n").splitlines(keepends=True)
    np.random.default_rng(1).shuffle(body)
    dump = read(tmp_path, with_keys("NORB=11 NELEC=2", "".join(body)))
    np.testing.assert_array_equal(dump.h1e, h1e)
    np.testing.assert_array_equal(dump.eri, ao2mo.restore(8, eri, 11))
    assert dump.ecore == 7


def test_hubbard_dimer_without_a_constant(tmp_path):
    dump = read(tmp_path, with_keys("NORB=2 NELEC=2", "4 1 1 1 1\n4 2 2 2 2\n-1. 1 2 0 0\n"))
    energy, _ = fci.direct_spin1.kernel(dump.h1e, dump.eri, 2, dump.nelec, ecore=dump.ecore)
    assert energy == pytest.approx(2 - np.sqrt(8), abs=1e-12)
    assert "cut short" in dump.notes[0]


def test_orbital_energies_are_no_part_of_the_hamiltonian(tmp_path):
    assert_is_clean_sample(read(tmp_path, CLEAN + "-0.5 1 0 0 0\n0.6 2 0 0 0\n"))


@pytest.mark.parametrize("gap", ["", MANY_BLANK_LINES], ids=["near", "far"])
class TestRepeats:
    def test_rounding_is_averaged(self, tmp_path, gap):
        dump = read(tmp_path, CLEAN + gap + "0.66402 1 1 2 2\n0.18102 1 2 2 1\n")
        assert dump.eri[2:4].tolist() == pytest.approx([0.18101, 0.66401], abs=1e-12)

    @pytest.mark.parametrize(
        ("first", "second"),
        [
            ("0.5 2 1 1 1", "0.5001 1 1 1 2"),
            ("", "0.19 2 1 1 2"),
            ("0.0 2 1 1 1", "0.5 1 1 2 1"),
            ("0.5 2 1 0 0", "-0.5 1 2 0 0"),
            ("1e308 2 1 0 0", "-1e308 1 2 0 0"),
        ],
    )
    def test_disagreement_is_refused(self, tmp_path, gap, first, second):
        assert "disagrees" in refusal(tmp_path, f"{CLEAN}{first}\n{gap}{second}\n")

    def test_second_constant_is_refused(self, tmp_path, gap):
        message = refusal(tmp_path, HEADER + "0.0 0 0 0 0\n" + gap + BODY)
        assert message.startswith(f"line {12 + len(gap)}: '0.714 0 0 0 0' is a second constant")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        *[(f"{word} 1 2 0 0", "finite") for word in ("NaN", "-inf", "1e999", "0,5", "1_0", "1-2")],
        ("****** 1 2 0 0", "asterisks"),
        ("0.5 1 2 0", "five fields"),
        ("0.5 1 2 0 0 0", "five fields"),
        ("(0.5,0.1) 1 2 0 0", "complex"),
        ("( 0.5 , 0.1 ) 1 2 0 0", "complex"),
        ("0.5 0.1 1 2 0 0", "complex"),
        ("0.5 -1 2 0 0", "from 0 to NORB=2"),
        ("0.5 1.5 2 0 0", "whole number"),
        ("0.5 99999999999999999999 2 0 0", "from 0 to NORB=2"),
        ("0.5 3 3 4 4", "beta orbitals follow"),
        *[(f"0.5 {indices}", "from 1") for indices in ("0 1 0 0", "1 1 1 0", "0 0 1 1")],
    ],
)
def test_bad_line_is_shown_with_its_number(tmp_path, line, expected):
    message = refusal(tmp_path, f"{CLEAN}\n{line}\n")
    assert message.startswith(f"line 13: '{line}' ")
    assert expected in message


def test_uniformly_complex_body_is_refused(tmp_path):
    assert "complex" in refusal(tmp_path, HEADER + "0.5 0.1 1 1 1 1\n")


@pytest.mark.parametrize("form", ["{} 0.0 ", "{} -1D-17 ", "({},0)", " ( {} , 0.0E+00 ) "])
@pytest.mark.parametrize("count", [6, 7], ids=["but the constant", "all"])
def test_imaginary_parts_that_are_zero(tmp_path, form, count):
    body = re.sub(r"(?m)^ ?(\S+) ", lambda match: form.format(match[1]), BODY, count=count)
    assert_is_clean_sample(read(tmp_path, HEADER + body))


def test_pyscfs_file_in_a_nearly_dependent_basis(tmp_path):
    mol = gto.M(atom="H 0 0 0; H 0 0 0.4", basis="aug-cc-pvtz", symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run()
    chosen = np.argsort(np.abs(mf.mo_coeff).max(axis=0))[-20:]
    mo = mf.mo_coeff[:, chosen]
    eri = ao2mo.full(mf._eri, mo)
    assert np.abs(eri - eri.T).max() > 1e-7
    orbsym = scf.hf_symm.get_orbsym(mol, mf.mo_coeff)[chosen]
    path = str(tmp_path / "h2")
    fcidump.from_integrals(path, mo.T @ mf.get_hcore() @ mo, eri, 20, 2, 1.0, orbsym=orbsym)
    dump = read_fcidump(path)
    np.testing.assert_allclose(dump.eri, ao2mo.restore(8, (eri + eri.T) / 2, 20), atol=1e-13)
    assert (dump.orbsym, dump.notes) == (tuple(orbsym), ())


def test_header_alone_is_refused(tmp_path):
    assert "no integrals" in refusal(tmp_path, HEADER)
