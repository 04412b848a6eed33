"""The IUHF=1 block layout and the UHF=.TRUE. spin-orbital layout."""

from functools import partial

import numpy as np
import pytest
from fcidump_samples import (
    BODY,
    CLOSE_BLOCK,
    random_unrestricted,
    read,
    refusal,
    spin_block_text,
    spin_orbital_text,
    with_keys,
)
from pyscf import ao2mo, fci
from scipy.stats import ortho_group

each_layout = pytest.mark.parametrize(
    "to_text",
    [spin_block_text, spin_orbital_text, partial(spin_orbital_text, beta_first=True)],
    ids=["blocks", "spin orbitals", "beta pair first"],
)


@each_layout
@pytest.mark.parametrize("norb", [2, 9])  # nine orbitals fill several chunks
def test_arrays(tmp_path, to_text, norb):
    h1e, eri = random_unrestricted(norb)
    dump = read(tmp_path, to_text(h1e, eri))
    assert (dump.norb, dump.nelec, dump.ecore, dump.notes) == (norb, (2, 1), 1.5, ())
    np.testing.assert_array_equal(dump.h1e, h1e)
    for packed, full, fold in zip(dump.eri, eri, (8, 4, 8), strict=True):
        np.testing.assert_array_equal(packed, ao2mo.restore(fold, full, norb))


@each_layout
def test_rotating_the_beta_orbitals_keeps_the_energy(tmp_path, to_text):
    (h, _), (aa, _, _) = random_unrestricted(3)
    u = ortho_group.rvs(3, random_state=0)
    ab = np.einsum("ijkl,kr,ls->ijrs", aa, u, u)
    bb = np.einsum("ijrs,ip,jq->pqrs", ab, u, u)
    dump = read(tmp_path, to_text((h, u.T @ h @ u), (aa, ab, bb)))
    energy, _ = fci.direct_uhf.FCI().kernel(
        dump.h1e, [ao2mo.restore(1, block, 3) for block in dump.eri], 3, dump.nelec
    )
    assert energy == pytest.approx(fci.direct_spin1.kernel(h, aa, 3, (2, 1))[0], abs=1e-9)


def test_empty_blocks_and_orbital_energies(tmp_path):
    blocks = ["", "", "4 1 1 1 1\n", "-1 1 1 0 0\n", "-2 1 1 0 0\n", "9 1 0 0 0\n"]
    dump = read(tmp_path, with_keys("NORB=1 NELEC=2 IUHF=1", CLOSE_BLOCK.join(blocks)))
    assert [block.item() for block in dump.eri] == [0, 4, 0]
    assert np.ravel(dump.h1e).tolist() == [-1, -2]
    assert "no constant" in dump.notes[0]


H1E, (AA, AB, BB) = random_unrestricted(2)
BLOCKS = spin_block_text(H1E, (AA, AB, BB))
SPIN_ORBITALS = spin_orbital_text(H1E, (AA, AB, BB))
REFUSED = {
    "both flags": (BLOCKS.replace("IUHF=1", "IUHF=1 UHF=T"), "ambiguous"),
    "blocks without the flag": (BLOCKS.replace("IUHF=1", ""), "IUHF=1"),
    "flag without blocks": (with_keys("NORB=2 NELEC=2 IUHF=1"), "does not belong"),
    "cut short": (BLOCKS[: BLOCKS.rindex(CLOSE_BLOCK)], "ends inside the h(beta) block"),
    "sixth block": (BLOCKS + "1 1 1 0 0\n", "follows the last block"),
    "two constants": (BLOCKS + "1 0 0 0 0\n", "second constant"),
    "blocks out of order": (spin_block_text(H1E, (AA, BB, AB)), "disagrees"),
    "half of alpha-beta": (
        with_keys("NORB=2 NELEC=2 IUHF=1", CLOSE_BLOCK * 2 + "1 2 2 1 1\n" + CLOSE_BLOCK * 4),
        "half of it is missing",
    ),
    "odd norb": (SPIN_ORBITALS.replace("NORB=4", "NORB=5"), "is odd"),
    "spatial orbitals": (with_keys("NORB=2 NELEC=2 UHF=T", BODY), "alpha odd and beta even"),
    "alpha only": (with_keys("NORB=2 NELEC=2 UHF=T", "1 1 1 0 0\n0 0 0 0 0"), "missing"),
    "no alpha-beta": (
        with_keys("NORB=2 NELEC=2 UHF=T", "1 1 1 1 1\n1 2 2 2 2\n0 0 0 0 0"),
        "missing",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_doubtful_layout_is_refused(tmp_path, name):
    content, expected = REFUSED[name]
    assert expected in refusal(tmp_path, content)


def test_listed_spin_flip_zeros_are_skipped(tmp_path):
    dump = read(tmp_path, SPIN_ORBITALS + "0.0 1 2 0 0\n0.0 1 2 1 2\n")
    np.testing.assert_array_equal(dump.h1e, H1E)


@pytest.mark.parametrize(("labels", "orbsym"), [("1,1,3,3", (0, 2)), ("1,3,3,1", None)])
def test_both_spins_need_the_same_labels(tmp_path, labels, orbsym):
    body = "1 1 1 0 0\n1 2 2 0 0\n0.5 1 3 2 4\n1 0 0 0 0\n"
    dump = read(tmp_path, with_keys(f"NORB=4 NELEC=2 UHF=T ORBSYM={labels}", body))
    assert dump.orbsym == orbsym
    assert bool(dump.notes) == (orbsym is None)
