"""What users see of the solver itself: its vectors, its log, and its answers to bad input."""

import copy
import io
import pickle

import numpy as np
import pytest
from oracles import active_space, as_dense, hubbard, mean_field, random_integrals
from pyscf import fci, gto, mcscf, scf
from pyscf.fci import cistring

from pyscf_mcdfci import MCDFCI, SparseVector
from pyscf_mcdfci._plugin import answer
from pyscf_mcdfci._runtime import progress

NORB = 5
SPACES = [(2, 2), (3, 2), (1, 3), (2, 0), (5, 4)]


@pytest.fixture(params=[10**7, 0], ids=["dense", "sparse"])
def limit(request):
    return request.param


def random_vector(nelec, seed=0):
    random = np.random.default_rng(seed)
    vector = random.normal(size=[cistring.num_strings(NORB, count) for count in nelec])
    vector[np.abs(vector) < 0.4] = 0
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("nelec", SPACES)
def test_the_solution_has_pyscfs_signs(limit, nelec):
    h1e, eri = random_integrals(NORB, 3)
    ci = MCDFCI(dense_limit=limit).kernel(h1e, eri, NORB, nelec)[1]
    expected = fci.direct_spin1.FCI().kernel(h1e, eri, NORB, nelec)[1]
    assert abs(np.sum(as_dense(ci, NORB, nelec) * expected)) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("nelec", SPACES)
def test_arrays_and_conversions(nelec):
    dense = random_vector(nelec)
    sparse = SparseVector.from_dense(dense, NORB, nelec)
    assert sparse.ndet == np.count_nonzero(dense) == len(sparse.coefficients)
    addresses = [
        cistring.strs2addr(NORB, count, np.sum(1 << occupied, axis=1))
        for count, occupied in zip(nelec, (sparse.alpha, sparse.beta), strict=True)
    ]
    np.testing.assert_array_equal(dense[tuple(addresses)], sparse.coefficients)
    again = SparseVector.from_determinants(
        sparse.alpha[:, ::-1], sparse.beta, sparse.coefficients, NORB
    )
    assert isinstance(again.to_dense(NORB, nelec), fci.FCIvector)
    np.testing.assert_array_equal(again.to_dense(NORB, nelec), dense)


def test_orbitals_beyond_one_word():
    alpha, beta = [[0, 69], [63, 64]], [[65], [3]]
    vector = SparseVector.from_determinants(alpha, beta, [0.6, -0.8], 70)
    assert (vector.alpha.tolist(), vector.beta.tolist()) == (alpha, beta)
    back = SparseVector.from_dense(vector.to_dense(70, (2, 1)), 70, (2, 1))
    assert back.overlap(vector) == pytest.approx(1)
    assert MCDFCI().large_ci(vector, 70, (2, 1), 0.7) == [(-0.8, bin(3 << 63), bin(8))]


def test_a_sparse_vector_never_has_the_size_of_a_dense_one():
    assert SparseVector.from_dense(np.ones((2, 2)), 2, (1, 1)).size != 4


@pytest.mark.parametrize("nelec", SPACES[:3])
@pytest.mark.parametrize("tol", [0.1, 2])
def test_large_ci(nelec, tol):
    dense = random_vector(nelec)
    for ci in (dense, SparseVector.from_dense(dense, NORB, nelec)):
        assert MCDFCI().large_ci(ci, NORB, nelec, tol) == fci.addons.large_ci(
            dense, NORB, nelec, tol
        )
        np.testing.assert_equal(
            MCDFCI().large_ci(ci, NORB, nelec, tol, return_strs=False),
            fci.addons.large_ci(dense, NORB, nelec, tol, return_strs=False),
        )


def test_overlap_in_any_mix_of_forms():
    dense = [random_vector((3, 2), seed) for seed in range(2)]
    sparse = [SparseVector.from_dense(vector, NORB, (3, 2)) for vector in dense]
    expected = pytest.approx(np.sum(dense[0] * dense[1]))
    assert sparse[0].overlap(sparse[1]) == expected
    for bra, ket in (dense, sparse, (dense[0], sparse[1])):
        assert MCDFCI().overlap(bra, ket, NORB, (3, 2)) == expected
    with pytest.raises(TypeError, match="from_dense"):
        sparse[0].overlap(dense[1])


@pytest.mark.parametrize(
    "operation",
    [
        lambda ci: 2 * ci,
        lambda ci: ci - ci,
        lambda ci: np.linalg.norm(ci),
        lambda ci: np.dot(ci.ravel(), ci.ravel()),
        lambda ci: ci.ravel().dot(ci.ravel()),
        lambda ci: np.einsum("ij,ij", ci, ci),
        lambda ci: ci.reshape(10, 10),
        lambda ci: MCDFCI().contract_ss(ci, NORB, (2, 2)),
    ],
)
def test_dense_algebra_on_a_sparse_vector_names_the_remedy(operation):
    with pytest.raises(NotImplementedError, match="to_dense"):
        operation(SparseVector.from_dense(random_vector((2, 2)), NORB, (2, 2)))


@pytest.mark.parametrize(
    ("alpha", "beta", "values", "message"),
    [
        ([[0, 5]], [[0]], [1.0], "between 0 and 4"),
        ([[1, 1]], [[0]], [1.0], "twice"),
        ([[0.5]], [[0]], [1.0], "whole numbers"),
        ([[0], [1]], [[0]], [1.0], "one row"),
        ([[0]], [[0]], [np.nan], "NaN"),
        ([[0]], [[0]], np.array([1j]), "real"),
    ],
)
def test_bad_determinants(alpha, beta, values, message):
    with pytest.raises(ValueError, match=message):
        SparseVector.from_determinants(alpha, beta, values, NORB)


def test_repeated_determinants_add_up():
    vector = SparseVector.from_determinants([[0], [1], [0]], [[0]] * 3, [0.1, 0.8, 0.5], NORB)
    assert vector.ndet == 2
    assert sorted(vector.coefficients) == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_vectors_and_solvers_can_be_pickled(limit, duplicate):
    h1e, eri = hubbard(6, 4.0)
    solver = MCDFCI(dense_limit=limit, conv_tol=1e-9, callback=lambda record: False)
    energy, ci = solver.kernel(h1e, eri, 6, 6)
    assert type(duplicate(ci)) is type(ci) and duplicate(ci).tobytes() == ci.tobytes()
    twin = duplicate(solver)
    assert (twin.e_tot, twin.conv_tol, twin.history) == (energy, 1e-9, solver.history)
    np.testing.assert_array_equal(twin.make_rdm1(twin.ci, 6, 6), solver.make_rdm1(ci, 6, 6))
    assert twin.kernel(h1e, eri, 6, 6, ci0=twin.ci)[0] == pytest.approx(energy, abs=1e-9)


def test_a_solver_made_from_a_mean_field_can_be_pickled():
    solver = MCDFCI(mean_field("lih"), frozen=1).run()
    assert pickle.loads(pickle.dumps(solver)).run().e_tot == pytest.approx(solver.e_tot, abs=1e-9)


def test_a_copy_has_results_of_its_own():
    solver = MCDFCI()
    energy = solver.kernel(*hubbard(4, 4.0), 4, 4)[0]
    history = list(solver.history)
    assert solver.copy().kernel(*hubbard(4, 1.0), 4, 4)[0] < energy
    assert (solver.e_tot, solver.history) == (energy, history)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def logged(stream, **options):
    solver = MCDFCI(conv_tol=1e-4, **options).set(stdout=stream)
    solver.kernel(*active_space("n2", "6-31g", 9, 8)[:2], 9, 8)
    return solver, stream.getvalue()


def test_one_summary_line_at_the_default_verbosity():
    solver, text = logged(io.StringIO())
    (line,) = text.splitlines()
    for part in (f"{solver.e_tot:.10f}", f"{solver.ndet} determinants", "0.0001", "converged"):
        assert part in line
    assert logged(io.StringIO(), verbose=2)[1] == ""


def test_table_rows_at_verbosity_4():
    solver, text = logged(io.StringIO(), verbose=4)
    assert "est. error  determinants" in text
    rows = [line.split() for line in text.splitlines() if line.strip()[:1].isdigit()]
    assert len(rows) >= 2 and float(rows[-1][1]) == pytest.approx(solver.e_tot, abs=1e-9)


def test_a_bar_only_on_a_terminal(monkeypatch):
    monkeypatch.setattr(progress, "_BAR_DELAY", 0)
    assert "%|" in logged(Terminal())[1]
    assert "%|" not in logged(io.StringIO())[1] + logged(Terminal(), verbose=2)[1]


def test_a_warning_on_a_short_stop():
    solver, text = logged(io.StringIO(), verbose=2, max_steps=1)
    assert not solver.converged and "WARN" in text and "raise max_steps" in text


def test_casscf_takes_the_solvers_attributes_without_complaint(capsys):
    mc = mcscf.CASSCF(mean_field("lih"), 2, 2).set(verbose=4, stdout=io.StringIO())
    mc.fcisolver = MCDFCI(mc.mol, verbose=4).set(stdout=mc.stdout)
    mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    text = mc.stdout.getvalue() + capsys.readouterr().err
    assert "dense_limit" in text and "Overwritten" not in text and "does not have" not in text


H1E, ERI = random_integrals(4, 0)
BAD_ARGUMENTS = [
    ({"h1e": H1E[:3]}, "h1e has the shape"),
    ({"h1e": H1E * np.nan}, "finite"),
    ({"h1e": H1E + 0j}, "complex"),
    ({"h1e": np.triu(H1E)}, "not symmetric"),
    ({"h1e": (H1E, H1E)}, "three blocks"),
    ({"eri": ERI[:3]}, "eri has the shape"),
    ({"eri": ERI + np.inf}, "finite"),
    ({"eri": ERI + 0j}, "complex"),
    ({"eri": ERI.transpose(0, 2, 1, 3)}, "chemists' order"),
    ({"eri": None}, "kernel needs"),
    ({"norb": 5}, "norb=5"),
    ({"norb": 4.0}, "whole number"),
    ({"nelec": 9}, "fewer electrons"),
    ({"nelec": (5, 0)}, "fewer electrons"),
    ({"nelec": -2}, "nelec=-2"),
    ({"nelec": 2.5}, "nelec=2.5"),
    ({"nelec": None}, "nelec=None"),
    ({"ecore": np.nan}, "finite"),
    ({"ci0": np.ones(7)}, "CI vector has the shape"),
    ({"ci0": np.full((6, 6), np.nan)}, "NaN"),
    ({"ci0": np.ones((6, 6), complex)}, "real array"),
    ({"ci0": "result.chk"}, "load"),
    ({"ci0": SparseVector.from_determinants([[0]], [[0]], [1.0], 4)}, "made for"),
]
BAD_OPTIONS = [
    ({"conv_tol": 0}, "conv_tol=0"),
    ({"conv_tol": "1e-4"}, "conv_tol="),
    ({"max_memory": -1}, "max_memory=-1"),
    ({"nroots": 0}, "nroots=0"),
    ({"nroots": 1.5}, "nroots=1.5"),
    ({"spin": 1}, "impossible"),
    ({"threads": 0}, "threads=0"),
    ({"scheme": "fast"}, "'tuned' or 'paper'"),
    ({"dense_limit": None}, "dense_limit=None"),
    ({"callback": 3}, "function"),
    ({"wfnsym": 1}, "set orbsym"),
    ({"orbsym": [0, 0]}, "4 orbitals"),
    ({"orbsym": [1, 1, 8, 5]}, "Molpro"),
    ({"orbsym": [0] * 4, "wfnsym": "A1"}, "point group is unknown"),
]


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(answer, "solve", lambda *_: pytest.fail("the calculation started"))


@pytest.mark.parametrize(("arguments", "message"), BAD_ARGUMENTS)
def test_bad_arguments_raise_before_any_work(no_work, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MCDFCI().kernel(**{"h1e": H1E, "eri": ERI, "norb": 4, "nelec": 4, **arguments})


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS)
def test_bad_options_raise_before_any_work(no_work, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MCDFCI(**options).kernel(H1E, ERI, 4, 4)


@pytest.mark.parametrize("ss", [float("inf"), float("nan"), -2])
def test_a_total_spin_that_is_no_square_raises(no_work, ss):
    with pytest.raises(ValueError, match="fix_spin_ got ss="):
        fci.addons.fix_spin_(MCDFCI(), ss=ss).kernel(H1E, ERI, 4, 4)


def test_mistyped_options_raise(no_work):
    for attempt in (MCDFCI, MCDFCI().set, MCDFCI().run):
        with pytest.raises(TypeError, match="convtol"):
            attempt(convtol=1e-4)


def test_bad_mean_fields_raise(no_work):
    mol = gto.M(atom="He", basis="6-31g", verbose=0)
    with pytest.raises(ValueError, match=r"mf\.run"):
        MCDFCI(scf.RHF(mol)).run()
    with pytest.raises(NotImplementedError, match="GHF"):
        MCDFCI(scf.GHF(mol).run()).run()
    with pytest.raises(ValueError, match="frozen=7"):
        MCDFCI(scf.RHF(mol).run(), frozen=7).run()
    with pytest.raises(ValueError, match="singly occupied"):
        MCDFCI(mean_field("oh"), frozen=5).run()
    with pytest.raises(TypeError, match="molecule or a mean field"):
        MCDFCI("He")
