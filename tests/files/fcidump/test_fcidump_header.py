"""Namelist dialects, electron counts and the keys that are refused."""

import pytest
from fcidump_samples import (
    BODY,
    assert_is_clean_sample,
    random_unrestricted,
    read,
    refusal,
    spin_orbital_text,
    with_keys,
)

KEYS = "NORB=2,NELEC=2,ORBSYM=1,5,ISYM=1"


@pytest.mark.parametrize(
    "header",
    [
        f"&FCI {KEYS}/",
        f"$FCI {KEYS} $END",
        f"&FCI {KEYS},\n/&END",
        f"&FCI {KEYS},\n&END\n/",
        "&FCI\nISYM = 1\nORBSYM\n=\n1\n5,\nNELEC=2 NORBS=2 UHF=.FALSE. IUHF=0\n&END",
        "&FCI NORB=2 NELEC=+2 ORBSYM=1*1,1*5 ISYM=1 NORB=2 /",
        f"&FCI {KEYS} ! not UHF=T / yet\n/",
        f"&FCI {KEYS} TITLE='a/b, UHF=T &END' PNTGRP=D2h OCC=1,0 FOCK=-0.5,1D-1 X(2)=1 /",
        f"&FCI {KEYS} SYML=0,1 SYMLZ=2*0 TREL=F ST=0 IGENERAL=0 CORE=9.0 /",
    ],
)
def test_dialects(tmp_path, header):
    assert_is_clean_sample(read(tmp_path, f"{header}\n{BODY}"))


@pytest.mark.parametrize(
    ("keys", "options", "expected"),
    [
        ("NELEC=3", {}, (2, 1)),
        ("NELEC=2 MS2=-2", {}, (0, 2)),
        ("NELEC=0", {}, (0, 0)),
        ("", {"nelec": 4}, (2, 2)),
        ("NELEC=2 MS2=0", {"ms2": 2}, (2, 0)),
        ("NELEC=2 MS2=2", {"ms2": 0}, (1, 1)),
        ("NELEC=99 MS2=0", {"nelec": 1, "ms2": 1}, (1, 0)),
    ],
)
def test_electrons(tmp_path, keys, options, expected):
    assert read(tmp_path, with_keys(f"NORB=2 {keys}"), **options).nelec == expected


def test_overridden_nelec_must_suit_the_headers_ms2(tmp_path):
    message = refusal(tmp_path, with_keys("NORB=2 NELEC=2 MS2=0"), nelec=3)
    assert "NELEC=3 and MS2=0" in message
    assert "--ms2" in message


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("NELEC=2", "no NORB"),
        ("NORB=2", "--nelec"),
        ("NORB=0 NELEC=0", "at least 1"),
        ("NORB=2.0 NELEC=2", "whole number"),
        ("NORB=2 NELEC=2 MS2=,", "whole number"),
        ("NORB=2 NELEC=5", "3 alpha"),
        ("NORB=2 NELEC=-2", "-1 alpha"),
        ("NORB=2 NELEC=2 NORB=3", "contradicts"),
        ("NORB=2 NELEC=2 NORBS=3", "contradicts"),
        ("NORB=2 NELEC=2 ORBSYM=1", "has 1 labels"),
        ("NORB=2 NELEC=2 ORBSYM=2*", "count*number"),
        ("NORB=2 NELEC=2 ORBSYM(2)=1", "subscript"),
        ("NORB=2 NELEC=2 X=1;UHF=T", "not a key"),
        ("NORB=2 NELEC=2 X=1 UHF", "should be .TRUE."),
        ("NORB=2 NELEC=2 IUHF=2", "should be .TRUE."),
        ("junk NORB=2 NELEC=2", "unexpected 'junk'"),
    ],
)
def test_malformed_header_is_refused(tmp_path, keys, expected):
    assert expected in refusal(tmp_path, with_keys(keys))


@pytest.mark.parametrize(
    "entry",
    [
        *("SYMLZ=-1,1", "SYMLZ=2*-20 SYML=2*-20", "KSYM", "KSYM=0,1", "NPROP=1 1 1"),
        *("NPROP=2,1,1 PROPBITLEN=15", "IGENERAL=1", "ITGENERAL=1"),
    ],
)
def test_a_flag_does_not_refuse_ordinary_integrals(tmp_path, entry):
    assert_is_clean_sample(read(tmp_path, with_keys(f"{KEYS}\n{entry}\n")))


def test_hermitian_integrals_that_are_flagged_as_transcorrelated(tmp_path):
    assert "ST=1 is ignored" in read(tmp_path, with_keys(f"{KEYS} ST=1")).notes[0]


def test_spinors_are_refused_with_their_line(tmp_path):
    message = refusal(tmp_path, "title\n" + with_keys("NORB=2 NELEC=2\nOCC=1,\nTREL=.TRUE.\n"))
    assert message.startswith("line 4: 'TREL=.TRUE.' marks ")


def test_general_spin_orbitals_are_not_taken_for_spatial_ones(tmp_path):
    text = spin_orbital_text(*random_unrestricted(2)).replace("UHF=.TRUE.", "IGENERAL=1")
    assert "seems to count spin orbitals" in refusal(tmp_path, text)


def test_unclosed_header_is_refused(tmp_path):
    assert "not closed" in refusal(tmp_path, f"&FCI {KEYS}\n{BODY}")


def test_keys_after_a_stray_slash_are_not_lost(tmp_path):
    assert "UHF=T" in refusal(tmp_path, with_keys(f"{KEYS} DATE=1/2 UHF=T"))


def test_core_key_stands_in_for_the_constant(tmp_path):
    dump = read(tmp_path, with_keys("NORB=1 NELEC=2 CORE=-1.5D0", "1 1 1 0 0\n"))
    assert (dump.ecore, dump.notes) == (-1.5, ())
