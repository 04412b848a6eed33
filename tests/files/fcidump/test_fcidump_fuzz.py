"""Seeded damage to valid files gives a FcidumpError or a consistent result, nothing else."""

import gzip
import random

import numpy as np
import pytest
from fcidump_samples import CLEAN, random_unrestricted, read, spin_block_text, spin_orbital_text
from pyscf import ao2mo

from pyscf_mcdfci._files.fcidump import FcidumpError

pytestmark = pytest.mark.filterwarnings("error")

SEEDS = {
    "restricted": CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "blocks": spin_block_text(*random_unrestricted(2)).encode(),
    "spin orbitals": spin_orbital_text(*random_unrestricted(2)).encode(),
}
PIECES = [
    *(bytes([byte]) for byte in b"0123 \n\r\t,=*/&$!'.-+ED(\0\x0c\x1c\xff"),
    *(b"nan", b"1e308", b"-100", b" UHF=T ", b" IUHF=1 ", b" CORE=", b"&END", b"\n0 0 0 0 0\n"),
    *(character.encode() for character in "\u0663\u2028\xa0\ufeff"),
]


def mutate(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        source = rng.randrange(len(content))
        piece = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), content[source:][:30]])
        data[start : start + rng.choice([0, 0, 1, 1, 2, 15])] = piece
    return bytes(data)


def assert_consistent(dump):
    norb = dump.norb
    npair = norb * (norb + 1) // 2
    h1e, eri = np.array(dump.h1e), dump.eri
    if isinstance(eri, tuple):
        eri = np.array([ao2mo.restore(4, block, norb) for block in eri])
    restricted = ((norb, norb), (npair * (npair + 1) // 2,))
    assert (h1e.shape, eri.shape) in (restricted, ((2, norb, norb), (3, npair, npair)))
    assert all(np.isfinite(part).all() for part in (h1e, eri, dump.ecore))
    assert (h1e == h1e.swapaxes(-1, -2)).all()
    assert all(0 <= count <= norb for count in dump.nelec)
    if dump.orbsym is None:
        assert dump.wfnsym is None
    elif eri.ndim == 1:
        pairs = np.bitwise_xor.outer(dump.orbsym, dump.orbsym)
        forbidden = ao2mo.restore(1, eri, norb)[np.bitwise_xor.outer(pairs, pairs) != 0]
        assert np.abs(np.append(forbidden, h1e[pairs != 0])).max(initial=0) <= 1e-4


@pytest.mark.parametrize("name", SEEDS)
def test_mutated_files(tmp_path, name):
    rng = random.Random(name)
    refused = 0
    for _ in range(250):
        try:
            dump = read(tmp_path, mutate(SEEDS[name], rng), max_memory=20)
        except FcidumpError as error:
            assert str(error).isprintable()
            refused += 1
        else:
            assert_consistent(dump)
    assert 0 < refused < 250


def test_a_file_cut_short_is_never_read_in_silence(tmp_path):
    for length in range(len(CLEAN.rstrip())):
        try:
            notes = read(tmp_path, CLEAN[:length]).notes
        except FcidumpError:
            continue
        assert "cut short" in notes[0]
