"""Real values over complex orbitals are given a real form or refused, and never read as 8-fold."""

import functools
import itertools

import numpy as np
import pytest
from fcidump_samples import CLOSE_BLOCK, lines, read, refusal, with_keys
from oracles import active_space, exact_levels, hubbard, mean_field
from pyscf import ao2mo, mcscf

from pyscf_mcdfci._files.fcidump.momenta import momentum_transfers

FOUR_FOLD = [(0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0)]
EIGHT_FOLD = FOUR_FOLD + [(q, p, r, s) for p, q, r, s in FOUR_FOLD]


def body(h1e, eri, keep, orders=FOUR_FOLD):
    """`keep` picks what is listed from the sorted orders of each integral that is not zero."""
    families = {
        tuple(sorted({tuple(place[list(order)].tolist()) for order in orders}))
        for place in np.argwhere(np.abs(eri) > 1e-10)
    }
    places = [place for family in sorted(families) for place in keep(family)]
    text = "".join("{:.12f} {} {} {} {}\n".format(eri[x], *np.add(x, 1)) for x in places)
    return text + lines(h1e) + CLOSE_BLOCK


LISTINGS = {
    "all": lambda family: family,
    "first": lambda family: family[:1],
    "last": lambda family: family[-1:],
    "pairs in order": lambda family: [x for x in family if x[:2] <= x[2:]],
}


def transformed(h1e, eri, u):
    h1e = u.conj().T @ h1e @ u
    eri = np.einsum("pqrs,pi,qj,rk,sl", eri, *[u.conj(), u] * 2, optimize=True)
    assert max(np.abs(h1e.imag).max(), np.abs(eri.imag).max()) < 1e-7
    return h1e.real, eri.real


def ring(sites, neighbours=0.0, shift=0.0):
    """Integrals over sites, and plane waves. A shift of 1/2 makes the ring antiperiodic."""
    h1e, eri = hubbard(sites, 4.0)
    for p, q in np.argwhere(h1e):
        eri[p, p, q, q] = neighbours
    h1e[0, -1] = h1e[-1, 0] = 1 if shift else -1
    k = np.arange(sites)
    return h1e, eri, np.exp(2j * np.pi * np.outer(k, k + shift) / sites) / np.sqrt(sites)


def torus():
    line, _, waves = ring(3)
    h1e = np.kron(line, np.eye(3)) + np.kron(np.eye(3), line)
    return h1e, hubbard(9, 4.0)[1], np.kron(waves, waves)


def nitrogen():
    """The pi orbitals get definite Lz."""
    h1e, eri, _ = active_space("n2", "sto-3g", 6, 6)
    mf = mean_field("n2", "sto-3g", True)
    labels = mf.get_orbsym()[mcscf.CASCI(mf, 6, 6).ncore :].tolist()
    u = np.eye(6, dtype=complex)
    for pair in ([labels.index(2), labels.index(3)], [labels.index(7), labels.index(6)]):
        u[np.ix_(pair, pair)] = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
    return h1e, eri, u


SYSTEMS = {
    "ring of 3": functools.partial(ring, 3),
    "ring of 4": functools.partial(ring, 4),
    "extended ring": functools.partial(ring, 6, 1.3),
    "antiperiodic": functools.partial(ring, 6, shift=0.5),
    "torus": torus,
    "nitrogen": nitrogen,
}


def levels(dump):
    return exact_levels(dump.h1e, ao2mo.restore(1, dump.eri, dump.norb), dump.norb, dump.nelec)


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_real_form_has_the_whole_spectrum(tmp_path, system, listing):
    h1e, eri, u = SYSTEMS[system]()
    norb, random = len(u), np.random.default_rng(0)
    for orbitals in (u, u[:, random.permutation(norb)] * random.choice([1, -1], norb)):
        text = body(*transformed(h1e, eri, orbitals), LISTINGS[listing])
        dump = read(tmp_path, with_keys(f"NORB={norb} NELEC=3", text))
        np.testing.assert_allclose(levels(dump), exact_levels(h1e, eri, norb, (2, 1)), atol=1e-7)
        assert "complex" in dump.notes[0]


def test_symlz_tells_which_value_a_single_order_stands_for(tmp_path):
    h1e, eri, u = nitrogen()
    one, two = transformed(h1e, eri, u)
    either = np.where(np.abs(two) > 1e-10, two, two.swapaxes(0, 1))
    momenta = ",".join(str(int(m)) for m in np.sign(u.imag.sum(axis=0)))
    text = body(one, either, LISTINGS["last"], EIGHT_FOLD)
    dump = read(tmp_path, with_keys(f"NORB=6 NELEC=3 SYMLZ={momenta}", text))
    np.testing.assert_allclose(levels(dump), exact_levels(h1e, eri, 6, (2, 1)), atol=1e-7)


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize("kind", ["twisted", "not closed", "unrestricted"])
def test_without_a_real_form_the_file_is_refused(tmp_path, kind, listing):
    h1e, eri, u = ring(6)
    h1e, eri = transformed(h1e, eri, u[:, :5] if kind == "not closed" else u)
    if kind == "twisted":
        h1e = np.diag(-2 * np.cos(2 * np.pi * np.arange(6) / 6 + 0.1))
    keys, text = f"NORB={len(h1e)} NELEC=2", body(h1e, eri, LISTINGS[listing])
    if kind == "unrestricted":
        between = body(np.zeros((0, 0)), eri, LISTINGS["all"])
        keys, text = f"{keys} IUHF=1", 2 * CLOSE_BLOCK + between + 2 * (lines(h1e) + CLOSE_BLOCK)
    assert "lack 8-fold symmetry" in refusal(tmp_path, with_keys(keys, text))


@pytest.mark.parametrize("name", ["c2", "n2"])
@pytest.mark.parametrize("orders", [FOUR_FOLD, [(0, 1, 2, 3)]])
def test_physicists_order_is_refused(tmp_path, name, orders):
    h1e, eri, _ = active_space(name, "sto-3g", 6, 6)
    text = body(h1e, eri.swapaxes(1, 2), LISTINGS["first"], orders)
    assert "chemists' order" in refusal(tmp_path, with_keys("NORB=6 NELEC=6", text))


@pytest.mark.parametrize("system", ["c2", "n2", "ring"])
def test_ordinary_integrals_in_any_choice_of_orders(tmp_path, system):
    h1e, eri = ring(6, 1.0)[:2] if system == "ring" else active_space(system, "sto-3g", 6, 6)[:2]
    random = np.random.default_rng(0)
    choices = [
        *LISTINGS.values(),
        *[lambda family, n=n: random.permutation(family)[:n].tolist() for n in (1, 1, 2, 4, 5)],
        lambda family: [x for x in family if x[0] >= x[2] and x[1] >= x[3]] or family[:1],
    ]
    for keep in choices:
        text = body(h1e, eri, lambda family, keep=keep: map(tuple, keep(family)), EIGHT_FOLD)
        dump = read(tmp_path, with_keys("NORB=6 NELEC=2", text))
        np.testing.assert_allclose(dump.eri, ao2mo.restore(8, eri, 6), atol=1e-10)
        assert dump.real_orbitals is None


def test_exchange_typed_in_either_order_is_ordinary(tmp_path):
    text = "4 1 1 1 1\n4 2 2 2 2\n3 1 1 2 2\n0.5 1 2 2 1\n0 0 0 0 0\n"
    dump = read(tmp_path, with_keys("NORB=2 NELEC=2", text))
    assert dump.eri.tolist() == [4, 0, 0.5, 3, 0, 4]
    assert "taken as equal" in dump.notes[0]


@pytest.mark.parametrize("shape", [(7,), (12,), (4, 4), (2, 6), (3, 2, 4)])
def test_momenta_are_recovered_from_what_they_allow(shape):
    points = np.random.default_rng(0).permutation(list(itertools.product(*map(range, shape))))
    true = np.ravel_multi_index((points[:, None] - points).T, shape, mode="wrap").T
    allowed = np.equal.outer(true, true.T)
    found = momentum_transfers(np.array_split(np.argwhere(allowed).T, 3, axis=1), len(points))
    np.testing.assert_array_equal(np.equal.outer(found, found.T), allowed)
