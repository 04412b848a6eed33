"""Seeded random problems with known spectra, on which no wrong state may be called converged.

A problem's spectrum does not depend on its orbitals, so one diagonalisation serves many cases.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from oracles import dense_hamiltonian
from pyscf import ao2mo, fci, gto, lo, mcscf, scf

from pyscf_mcdfci import MCDFCI

CASES_PER_PROBLEM = 40
MOST_ROOTS = 6
MOST_DIAGONALISED = 5000
SPACES = [
    (6, (3, 3)), (7, (3, 3)), (7, (4, 3)), (7, (4, 2)), (8, (3, 3)), (8, (3, 2)), (8, (4, 4)),
    (8, (4, 3)), (8, (5, 3)), (8, (5, 5)), (9, (3, 2)), (10, (2, 2)),
]  # fmt: skip
# Only models without degeneracy get these, since Lanczos would miss a partner.
LARGER_SPACES = [(9, (4, 4)), (9, (5, 4)), (10, (3, 3))]
DIATOMICS = [
    ("N", "N", 1.1), ("C", "C", 1.24), ("O", "O", 1.21), ("C", "O", 1.13), ("N", "O", 1.15),
    ("B", "N", 1.28), ("C", "N", 1.17), ("Li", "F", 1.56), ("B", "B", 1.59), ("Be", "O", 1.33),
]  # fmt: skip


@dataclass(eq=False)
class Problem:
    name: str
    h1e: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    other_orbitals: np.ndarray  # localised ones for a molecule, and a mean field's for a lattice
    known: dict = field(default_factory=dict)

    @property
    def norb(self):
        return len(self.h1e)

    def levels(self, spin=None):
        """The lowest energies, of all spins or of one."""
        if spin not in self.known:
            lowest = (self.nelec[0] - self.nelec[1]) / 2
            spins = lowest + np.arange(min(self.nelec[1], self.norb - self.nelec[0]) + 1)
            if math.prod(math.comb(self.norb, n) for n in self.nelec) > MOST_DIAGONALISED:
                self.known[spin] = self._lanczos(spin, lowest)
            else:
                self.known = self._diagonalised(spins)
        return self.known.get(spin, np.zeros(0))

    def _diagonalised(self, spins):
        matrix = dense_hamiltonian(self.h1e, self.eri, self.norb, self.nelec)
        squares, basis = _spin_eigenfunctions(self.norb, self.nelec)
        levels = {}
        for spin in spins:
            own = basis[:, np.abs(squares - spin * (spin + 1)) < 0.1]
            levels[spin] = np.linalg.eigvalsh(own.T @ (own.T @ matrix).T)[:MOST_ROOTS]
        return {**levels, None: np.sort(np.concatenate(list(levels.values())))[:MOST_ROOTS]}

    def _lanczos(self, spin, lowest):
        flips = 0 if spin is None else round(spin - lowest)
        space = self.norb, (self.nelec[0] + flips, self.nelec[1] - flips)
        absorbed = fci.direct_spin1.absorb_h1e(self.h1e, self.eri, *space, 0.5)
        links = tuple(fci.cistring.gen_linkstr_index_trilidx(range(space[0]), n) for n in space[1])
        square = None if spin is None else _spin_square(*space)

        def multiply(vector):
            image = np.ravel(fci.direct_spin1.contract_2e(absorbed, vector, *space, links))
            return image if spin is None else image + square @ vector - spin * (spin + 1) * vector

        size = len(links[0]) * len(links[1])
        operator = scipy.sparse.linalg.LinearOperator((size, size), multiply, dtype=float)
        start = np.random.default_rng(0).normal(size=size)
        levels, vectors = scipy.sparse.linalg.eigsh(
            operator, MOST_ROOTS, which="SA", v0=start, ncv=40, tol=1e-8
        )
        if spin is None:
            return np.sort(levels)
        pure = np.einsum("nc,nc->c", vectors, square @ vectors) < spin * (spin + 1) + 0.1
        return np.sort(levels[pure])


@functools.cache
def _spin_square(norb, nelec):
    """S- S+ + Sz (Sz + 1) over PySCF's determinants."""

    def creators(count):
        table = fci.cistring.gen_cre_str_index(range(norb), count)
        shape = math.comb(norb, count + 1), len(table)
        for orbital in range(norb):
            source, place = np.nonzero(table[:, :, 0] == orbital)
            _, _, image, sign = table[source, place].T
            yield scipy.sparse.csr_array((sign.astype(float), (image, source)), shape=shape)

    sz, size = (nelec[0] - nelec[1]) / 2, math.prod(math.comb(norb, n) for n in nelec)
    square = sz * (sz + 1) * scipy.sparse.eye_array(size)
    if nelec[1] and nelec[0] < norb:
        pairs = zip(creators(nelec[0]), creators(nelec[1] - 1), strict=True)
        raising = sum(scipy.sparse.kron(alpha, beta.T) for alpha, beta in pairs)
        square = square + raising.T @ raising
    return scipy.sparse.csr_array(square)


@functools.cache
def _spin_eigenfunctions(norb, nelec):
    """S^2 couples only the determinants of one configuration."""
    square = _spin_square(norb, nelec)
    count, configuration = scipy.sparse.csgraph.connected_components(square, directed=False)
    order = np.argsort(configuration, kind="stable")
    square, ends = square[order][:, order], np.cumsum(np.bincount(configuration, minlength=count))
    blocks = [
        np.linalg.eigh(square[begin:end, begin:end].toarray())
        for begin, end in zip([0, *ends[:-1]], ends, strict=True)
    ]
    basis = scipy.sparse.block_diag([vectors for _, vectors in blocks], format="csr")
    return np.concatenate([values for values, _ in blocks]), basis[np.argsort(order)].tocsc()


def _pick(random, options):
    return options[random.integers(len(options))]


def _lattice(name, hopping, repulsion, nelec, hund=0.0):
    norb = len(hopping)
    eri = np.zeros((norb,) * 4)
    eri[(range(norb),) * 4] = repulsion
    if hund:  # Kanamori's interaction between the first two orbitals
        eri[0, 0, 1, 1] = eri[1, 1, 0, 0] = repulsion[0] - 2 * hund
        eri[0, 1, 0, 1] = eri[0, 1, 1, 0] = eri[1, 0, 0, 1] = eri[1, 0, 1, 0] = hund
    return Problem(name, hopping, eri, nelec, np.linalg.eigh(hopping + np.diag(repulsion) / 2)[1])


def impurity(random):
    norb, nelec = _pick(random, SPACES + LARGER_SPACES)
    impurities, u = _pick(random, [1, 1, 2]), random.uniform(1, 8)
    hopping = np.diag(random.uniform(-1, 1, norb) * _pick(random, [0.05, 2]))
    hopping[range(impurities), range(impurities)] -= u * (impurities - 0.5)
    star = random.random() < 0.5
    for site in range(impurities, norb):
        partner = site % impurities if star else site - impurities
        strength = random.uniform(0.1, 0.7) if partner < impurities else random.uniform(0.5, 1)
        hopping[site, partner] = hopping[partner, site] = -strength
    repulsion = u * (np.arange(norb) < impurities)
    hund = (impurities - 1) * random.uniform(0, u / 4)
    return _lattice(f"Anderson {'star' if star else 'chain'}", hopping, repulsion, nelec, hund)


def hubbard(random):
    disorder = _pick(random, [0, 0, 0.3])
    norb, nelec = _pick(random, SPACES + LARGER_SPACES * bool(disorder))
    ring, second = random.random() < 0.5, _pick(random, [0, 0, 0.3, 1])
    bonds = np.eye(norb, k=1) + second * np.eye(norb, k=2)
    bonds += ring * (np.eye(norb, k=norb - 1) + second * np.eye(norb, k=norb - 2))
    hopping = -bonds - bonds.T + np.diag(disorder * random.normal(size=norb))
    repulsion = np.full(norb, random.uniform(1, 12))
    return _lattice(f"Hubbard {'ring' if ring else 'chain'}", hopping, repulsion, nelec)


def _active_space(name, random, atom, basis, shell=None, **options):
    """A few SCF cycles give orbitals of the molecule's symmetry, which need not be good ones."""
    mol = gto.M(atom=atom, basis=basis, spin=None, symmetry=True, verbose=0, **options)
    if mol.groupname in ("SO3", "Dooh", "Coov"):
        mol.build(symmetry="C2v" if mol.groupname == "Coov" else "D2h")
    mf = scf.RHF(mol).run(max_cycle=_pick(random, [1, 6]), init_guess="1e" if mol.ecp else "minao")
    fitting = [
        (norb, nelec)
        for norb, nelec in [*SPACES, (8, (5, 4)), (8, (6, 5)), (7, (5, 4))]
        if (core := mol.nelectron - sum(nelec)) >= 0
        and core % 2 == 0
        and core // 2 + norb <= mol.nao
    ]
    norb, nelec = _pick(random, fitting or [(mol.nao, mol.nelec)])
    mc = mcscf.CASCI(mf, norb, nelec)
    if shell is not None:
        weights = np.sum(mf.mo_coeff[mol.search_ao_label(shell)] ** 2, axis=0)
        mc.mo_coeff = mc.sort_mo(np.sort(np.argsort(-weights)[:norb]), base=0)
    active = mc.mo_coeff[:, mc.ncore : mc.ncore + norb]
    local = active.T @ mf.get_ovlp() @ lo.cholesky_mos(active)
    return Problem(name, mc.get_h1eff()[0], ao2mo.restore(1, mc.get_h2eff(), norb), nelec, local)


def molecule(random):
    stretch, kind = random.uniform(0.9, 3), random.integers(4)
    if kind == 0:
        y, z = 0.757 * stretch, 0.587 * stretch
        name = f"{(centre := _pick(random, 'CNO'))}H2 x{stretch:.2f}"
        return _active_space(name, random, f"{centre} 0 0 0; H 0 {y} {z}; H 0 {-y} {z}", "6-31g")
    if kind == 1:
        count, rows = _pick(random, [6, 7, 8]), _pick(random, [1, 2])
        atoms = [("H", (stretch * (n % rows), 0, stretch * (n // rows))) for n in range(count)]
        return _active_space(f"H{count} x{stretch:.2f}", random, atoms, "sto-3g")
    first, second, bond = _pick(random, DIATOMICS)
    atoms = f"{first} 0 0 0; {second} 0 0 {bond * stretch}"
    return _active_space(f"{first}{second} x{stretch:.2f}", random, atoms, "sto-3g")


def open_shell(random):
    kind = random.integers(5)
    if kind == 0:
        element = _pick(random, ["C", "N", "O", "Si", "P"])
        return _active_space(element, random, element, "6-31g")
    if kind == 1:
        element = _pick(random, ["Pr", "Nd", "Sm", "Eu"])
        return _active_space(element, random, element, "crenbl", "f", ecp="crenbl")
    element = _pick(random, ["Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni"])
    partner = _pick(random, [None, None, "O", "H", element])
    atoms = f"{element} 0 0 0" + (f"; {partner} 0 0 {random.uniform(1.6, 3)}" if partner else "")
    return _active_space(element + (partner or ""), random, atoms, "sto-3g", "3d")


@functools.lru_cache(maxsize=1)
def problem_of(number):
    family = [impurity, molecule, hubbard, open_shell][number % 4]
    return family(np.random.default_rng([number, 1]))


def _rotation(random, problem, kind):
    norb = problem.norb
    generator = random.normal(size=(norb, norb))
    if kind == "slightly rotated":
        return scipy.linalg.expm(10 ** random.uniform(-8, -1) * (generator - generator.T))
    if kind == "random":
        return np.linalg.qr(generator)[0]
    return np.eye(norb) if kind == "given" else problem.other_orbitals


def _rotated(problem, u):
    return u.T @ problem.h1e @ u, ao2mo.incore.full(ao2mo.restore(8, problem.eri, len(u)), u)


@dataclass
class Case:
    description: str
    arguments: tuple  # of kernel()
    solver: MCDFCI
    ci0: object
    exact: np.ndarray

    def errors(self):
        return np.atleast_1d(self.solver.kernel(*self.arguments, ci0=self.ci0)[0]) - self.exact

    def is_wrong(self, errors):
        """By more than twice conv_tol. A trace of a lower spin may take it a little below."""
        tolerance = self.solver.conv_tol
        return not (
            self.solver.converged and -tolerance < errors.min() <= errors.max() < 2 * tolerance
        )


def case_of(seed, problem=None, **options):
    problem = problem or problem_of(seed // CASES_PER_PROBLEM)
    random = np.random.default_rng([seed, 2])
    kind = _pick(random, ["given", "other", "slightly rotated", "random"])
    start = _pick(random, ["cold", "cold", "warm", "tightened", "reordered"])
    tolerance = _pick(random, [1e-8, 1e-8, 1e-8, 1e-6, 1e-4, 1e-3])
    nroots, spin = _pick(random, [1, 1, 1, 2, 3, 4, 5, 6]), None
    if random.random() < 0.4:
        spin = (problem.nelec[0] - problem.nelec[1]) / 2 + _pick(random, [0, 0, 1, 2])
        spin = (
            spin
            if spin <= min(sum(problem.nelec), 2 * problem.norb - sum(problem.nelec)) / 2
            else None
        )
    spin = spin if len(problem.levels(spin)) else None
    exact = problem.levels(spin)[:nroots]
    solver = MCDFCI(conv_tol=tolerance, nroots=len(exact), verbose=0, **options)
    solver.dense_limit = _pick(random, [0, 1e7])
    if spin is not None:
        fci.addons.fix_spin_(solver, shift=10 ** random.uniform(-3, 0), ss=spin * (spin + 1))
    u, ci0, space = _rotation(random, problem, kind), None, (problem.norb, problem.nelec)
    h1e, eri = _rotated(problem, u)
    if start == "warm":  # from across a crossing, as likely as not
        shifts = np.diag(random.normal(size=problem.norb) * 10 ** random.uniform(-4, -0.5))
        ci0 = solver.kernel(h1e + shifts, eri, *space)[1]
    elif start == "tightened":
        ci0 = solver.kernel(h1e, eri, *space, tol=max(3e-3, 10 * tolerance))[1]
    elif start == "reordered":
        reordered = u[:, random.permutation(problem.norb)] * random.choice([-1, 1], problem.norb)
        ci0 = solver.kernel(*_rotated(problem, reordered), *space)[1]
    description = (
        f"seed {seed}: {problem.name} {space}, {kind} orbitals, {start}, {len(exact)} roots, "
        f"spin {spin}, conv_tol {tolerance:g}"
    )
    return Case(description, (h1e, eri, *space), solver, ci0, exact)
