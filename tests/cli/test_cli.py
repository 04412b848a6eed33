"""The mcdfci command, called in this process."""

import errno
import io
import json
import sys

import h5py
import numpy as np
import pytest
from oracles import (
    active_space,
    dense_hamiltonian,
    exact_levels,
    hubbard,
    mean_field,
    random_integrals,
)
from pyscf import ao2mo, fci, gto, mcscf, scf
from pyscf.tools import fcidump

from pyscf_mcdfci import MCDFCI, __version__, load
from pyscf_mcdfci._cli import main

H2 = """&FCI NORB=2,NELEC=2,MS2=0,ORBSYM=1,5,ISYM={isym} &END
 0.675 1 1 1 1
 0.181 2 1 2 1
 0.664 2 2 1 1
 0.697 2 2 2 2
-1.253 1 1 0 0
-0.476 2 2 0 0
 0.714 0 0 0 0
"""
H2_TRIPLET = -1.253 - 0.476 + 0.664 - 0.181 + 0.714
RING = (*hubbard(8, 4.0), 8, (4, 4))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h2").write_text(H2.format(isym=1))
    (tmp_path / "isym3").write_text(H2.format(isym=3))
    (tmp_path / "no_constant").write_text(H2.format(isym=1).replace(" 0.714 0 0 0 0\n", ""))
    fcidump.from_integrals("ring", *RING, nuc=1.0)
    return tmp_path


@pytest.fixture
def mcdfci(capsys):
    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def result_of(mcdfci):
    def run(line, expected_status=0):
        status, output, errors = mcdfci(line + " --json")
        assert status == expected_status, errors
        return json.loads(output)

    return run


def write_molecule(name, norb, nelec, base):
    """With labels from `base`, and ISYM=1."""
    mf = mean_field(name, "sto-3g", True)
    ncore = mcscf.CASCI(mf, norb, nelec).ncore
    orbsym = mf.get_orbsym()[ncore : ncore + norb] % 10 + base
    h1e, eri, ecore = active_space(name, "sto-3g", norb, nelec)
    fcidump.from_integrals(name, h1e, eri, norb, nelec, ecore, orbsym=orbsym.tolist())
    return exact_levels(h1e, eri, norb, (nelec // 2,) * 2) + ecore


def write_unrestricted(h1e, eri, alpha, beta, nelec):
    """The Hamiltonian in the orbitals that are the columns of `alpha` and `beta`."""
    blocks = [
        np.einsum("pqrs,pi,qj,rk,sl", eri, left, left, right, right, optimize=True)
        for left, right in ((alpha, alpha), (beta, beta), (alpha, beta))
    ] + [orbitals.T @ h1e @ orbitals for orbitals in (alpha, beta)]
    with open("uhf", "w") as file:
        print(f"&FCI NORB={alpha.shape[1]} NELEC={nelec} IUHF=1 &END", file=file)
        for block in blocks:
            for place, value in np.ndenumerate(block):
                print(f"{value:.10f}", *np.add(place, 1), *[0] * (4 - block.ndim), file=file)
            print("0.0 0 0 0 0", file=file)
        print("0.0 0 0 0 0", file=file)


def rotation(norb, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(norb, norb)))[0]


def test_json_is_one_object(result_of):
    result = result_of("ring --verbose")
    assert result["energy"] == pytest.approx(fci.direct_spin1.kernel(*RING)[0] + 1, abs=2e-8)
    assert 0 < result["error_estimate"] <= 1e-8
    assert result["spin_square"] == pytest.approx(0, abs=1e-6)
    assert (result["converged"], result["stop_reason"]) == (True, "converged")
    assert result["ndet"] > 1000
    assert result["irrep"] is None


def test_summary(mcdfci):
    status, output, errors = mcdfci("h2 --quiet")
    levels, vectors = np.linalg.eigh([[-2.506 + 0.675, 0.181], [0.181, -0.952 + 0.697]])
    level, (large, small) = levels[0] + 0.714, np.abs(vectors[:, 0])
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert (status, errors) == (0, "")
    assert "Target lowest state of irrep 1 (the file's ISYM)" in lines
    assert {f"Energy {level:.10f}", "<S^2> 0.000000", "Irrep 1"} <= set(lines)
    assert lines[-5:-3] == ["Natural occupations", f"{2 * large**2:.6f} {2 * small**2:.6f}"]
    assert lines[-3:] == ["Leading determinants", f"+{large:.6f} 20", f"-{small:.6f} 02"]


def test_several_roots_give_lists(result_of):
    levels = write_molecule("h2o", 6, 8, base=0)
    result = result_of("h2o --nroots 3")
    assert result["energy"] == pytest.approx(levels[:3], abs=1e-8)
    assert result["spin_square"] == pytest.approx([0, 2, 0], abs=1e-6)
    assert result["irrep"] == [0, 2, 2]
    assert result_of("h2o --irrep 2")["energy"] == pytest.approx(levels[1], abs=1e-8)


@pytest.mark.parametrize(
    "flags", ["--irrep 5", "--irrep any --ms2 -2", "--irrep any --multiplicity 3"]
)
def test_the_callers_choice_wins(result_of, flags):
    result = result_of(f"h2 {flags}")
    assert result["energy"] == pytest.approx(H2_TRIPLET, abs=1e-10)
    assert (result["irrep"], result["warnings"]) == (5, [])
    assert result["spin_square"] == pytest.approx(2)


def test_an_ion(result_of):
    result = result_of("h2 --nelec 1 --ms2 1")
    assert result["energy"] == pytest.approx(-1.253 + 0.714, abs=1e-10)
    assert result["leading_determinants"] == [{"coefficient": 1, "alpha": [1], "beta": []}]
    assert "ISYM=1 still applies" in result["warnings"][0]


def test_isym_is_honoured_and_a_lower_irrep_is_pointed_out(result_of):
    levels = write_molecule("o2", 6, 8, base=1)
    result, lowest = result_of("o2"), result_of("o2 --irrep any")
    assert (result["irrep"], lowest["irrep"]) == (1, 2)
    assert result["energy"] == pytest.approx(levels[1], abs=1e-8)
    assert lowest["energy"] == pytest.approx(levels[0], abs=1e-8)
    assert "irrep 2 looks lower" in result["warnings"][0]
    # The lowest singlet has a degenerate partner in that irrep.
    assert result_of("o2 --multiplicity 1")["warnings"] == []


def test_pyscfs_labels_without_a_zero_give_the_lowest_state(result_of):
    atoms = [
        ("C", 0.6, 0.4),
        ("C", 1.83, -0.11),
        ("H", 0.48, 1.48),
        ("H", 2.7, 0.53),
        ("H", 2, -1.2),
    ]
    atoms = [(name, (sign * x, sign * y, 0)) for name, x, y in atoms for sign in (1, -1)]
    mf = scf.ROHF(gto.M(atom=atoms, symmetry=True, spin=2, verbose=0)).run()
    mc = mcscf.CASCI(mf, 4, 4)
    mc.run(mc.sort_mo_by_irrep({"Au": 2, "Bg": 2}))
    labels = mc.mo_coeff.orbsym[mc.ncore :][:4]
    fcidump.from_integrals(
        "pi", mc.get_h1eff()[0], mc.get_h2eff(), 4, (3, 1), mc.get_h1eff()[1], orbsym=labels
    )
    result = result_of("pi")
    assert (result["energy"], result["irrep"]) == (pytest.approx(mc.e_tot, abs=1e-8), 3)
    assert "the lowest state of any irrep" in result["warnings"][0]
    assert result_of("pi --irrep 3")["energy"] == pytest.approx(mc.e_tot, abs=1e-8)


@pytest.mark.parametrize("orbitals", ["given", "optimised"])
def test_density_matrices_are_in_the_files_orbitals(result_of, orbitals):
    h1e, eri = random_integrals(6, 0)
    fcidump.from_integrals("random", h1e, eri, 6, (3, 2), 1.5)
    result = result_of(f"random --nroots 2 --rdm 2 --output rdm.h5 --orbitals {orbitals}")
    _, vectors = np.linalg.eigh(dense_hamiltonian(h1e, eri, 6, (3, 2)))
    with h5py.File("rdm.h5") as file:
        assert (file.attrs["version"], file.attrs["converged"]) == (1, True)
        assert file["energies"][()].tolist() == result["energy"]
        for root in range(2):
            dm1, dm2 = fci.direct_spin1.make_rdm12(vectors[:, root].copy(), 6, (3, 2))
            np.testing.assert_allclose(file["rdm1"][root], dm1, atol=2e-4)
            np.testing.assert_allclose(file["rdm2"][root], dm2, atol=2e-4)
            occupations = np.linalg.eigvalsh(dm1)[::-1]
            assert result["natural_occupations"][root] == pytest.approx(occupations, abs=2e-4)


def test_determinants_name_their_orbitals(result_of, mcdfci, monkeypatch):
    assert result_of("h2")["determinant_orbitals"] == "file"

    def with_known_rotation(orbitals, **options):
        assert orbitals == "optimised"
        return MCDFCI(orbitals=rotation(6, 0), **options)

    monkeypatch.setattr("pyscf_mcdfci._cli.run.MCDFCI", with_known_rotation)
    small = (*hubbard(6, 4.0), 6, (3, 3))
    fcidump.from_integrals("small", *small)
    line = "small --orbitals optimized --rdm 1 --output rdm.h5"
    assert "Leading determinants, in the optimised orbitals" in mcdfci(line)[1]
    result = result_of(line)
    assert result["determinant_orbitals"] == "optimised"
    exact = fci.direct_spin1.kernel(*small)[1]
    rotated = fci.addons.transform_ci(exact, (3, 3), np.array(result["rotation"]))
    first = result["leading_determinants"][0]
    strings = (sum(1 << p - 1 for p in first[spin]) for spin in ("alpha", "beta"))
    place = tuple(fci.cistring.str2addr(6, 3, string) for string in strings)
    assert abs(first["coefficient"]) == pytest.approx(abs(rotated[place]), abs=1e-4)
    with h5py.File("rdm.h5") as file:
        np.testing.assert_allclose(
            file["rdm1"][0], fci.direct_spin1.make_rdm1(exact, 6, 6), atol=2e-4
        )


def test_unrestricted_density_matrices_have_spin_blocks(result_of):
    h1e, eri = random_integrals(4, 0)
    alpha, beta = rotation(4, 0), rotation(4, 1)
    write_unrestricted(h1e, eri, alpha, beta, 3)
    result_of("uhf --rdm 2 --output rdm.h5")
    exact = np.linalg.eigh(dense_hamiltonian(h1e, eri, 4, (2, 1)))[1][:, 0].copy()
    rotated = fci.addons.transform_ci(exact.reshape(6, 4), (2, 1), (alpha, beta))
    with h5py.File("rdm.h5") as file:
        dm1, dm2 = fci.direct_spin1.make_rdm12s(rotated, 4, (2, 1))
        np.testing.assert_allclose(file["rdm1"], [dm1], atol=1e-4)
        np.testing.assert_allclose(file["rdm2"], [dm2], atol=1e-4)
    result_of("uhf --rdm 1 --output rdm.h5")
    with h5py.File("rdm.h5") as file:
        assert (list(file), file["rdm1"].shape) == (["energies", "rdm1"], (1, 2, 4, 4))


def test_plane_waves_are_solved_and_give_their_own_density_matrices(result_of, folder):
    k = np.arange(5)
    waves = np.exp(2j * np.pi * np.outer(k, k) / 5) / np.sqrt(5)
    transfer = k[:, None] - k
    body = "".join(
        f"0.8 {p + 1} {q + 1} {r + 1} {s + 1}\n"
        for p, q, r, s in np.argwhere(np.add.outer(transfer, transfer) % 5 == 0)
    )
    body += "".join(f"{-2 * np.cos(0.4 * np.pi * p)} {p + 1} {p + 1} 0 0\n" for p in k)
    (folder / "waves").write_text(f"&FCI NORB=5 NELEC=6 /\n{body}0 0 0 0 0\n")
    result = result_of("waves --rdm 2 --output rdm.h5")
    energy, exact = fci.direct_spin1.kernel(*hubbard(5, 4.0), 5, 6)
    assert result["energy"] == pytest.approx(energy, abs=1e-8)
    assert result["determinant_orbitals"] == "real"
    dm1, dm2 = fci.direct_spin1.make_rdm12(exact, 5, 6)
    dm2 = np.einsum("pqrs,pi,qj,rk,sl", dm2, *[waves, waves.conj()] * 2, optimize=True)
    with h5py.File("rdm.h5") as file:
        np.testing.assert_allclose(file["rdm1"][0], waves.conj().T @ dm1 @ waves, atol=1e-4)
        np.testing.assert_allclose(file["rdm2"][0], dm2, atol=1e-4)


def test_a_failed_write_costs_neither_the_result_nor_the_earlier_file(
    result_of, folder, monkeypatch
):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (folder / "rdm.h5").write_text("earlier")
    before = set(folder.iterdir())
    monkeypatch.setattr("os.fsync", fail)
    result = result_of("h2 --rdm 1 --output rdm.h5", 3)
    assert result["converged"]
    assert result["warnings"] == ["--rdm is left out: rdm.h5: No space left on device"]
    assert ((folder / "rdm.h5").read_text(), set(folder.iterdir())) == ("earlier", before)


def test_too_few_states_of_a_spin_are_flagged(result_of):
    fcidump.from_integrals("square", *hubbard(4, 4.0), 4, 4)  # it has 20 singlets
    result = result_of("square --multiplicity 1 --nroots 21")
    assert "not multiplicity 1" in result["warnings"][0]


def test_the_readers_notes_are_shown_even_when_quiet(mcdfci):
    status, _, errors = mcdfci("no_constant --quiet")
    assert status == 0
    assert errors.startswith("mcdfci: warning: the file has no constant line")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [("--max-steps 1", "max_steps"), ("--max-time 0", "max_time"), ("--step-tol 0.1", "step_tol")],
)
def test_a_short_stop_exits_with_3(result_of, flags, reason):
    result = result_of(f"ring {flags}", 3)
    assert (result["converged"], result["stop_reason"]) == (False, reason)
    assert flags.split()[0] in result["warnings"][0]


def test_method_flags_reach_the_solver(result_of):
    solver = MCDFCI(scheme="paper", block_size=4, tau=1e-3, max_steps=5, verbose=0)
    solver.kernel(*RING, ecore=1.0)
    result = result_of("ring --scheme paper --block-size 4 --tau 1e-3 --max-steps 5 --threads 2", 3)
    assert result["energy"] == pytest.approx(solver.e_tot, abs=1e-10)
    assert result["ndet"] == solver.ndet


@pytest.mark.parametrize("nroots", [1, 2])
def test_pt2_and_extrapolation(result_of, nroots):
    solver = MCDFCI(conv_tol=1e-3, nroots=nroots, verbose=0)
    solver.kernel(*RING, ecore=1.0)
    found = solver.extrapolate()
    result = result_of(f"ring --conv-tol 1e-3 --nroots {nroots} --pt2 --extrapolate")
    assert result["pt2"] == pytest.approx(solver.pt2())
    assert result["extrapolated_energy"] == pytest.approx(found.energy)
    assert result["extrapolation_uncertainty"] == pytest.approx(found.uncertainty)


def test_plot(result_of, folder):
    pytest.importorskip("matplotlib")
    result_of("ring --conv-tol 1e-2 --plot run.svg")
    assert "<svg" in (folder / "run.svg").read_text()


def test_one_command_line_serves_a_requeued_job(result_of):
    line = "ring --chkfile run.chk --resume --conv-tol 1e-5"
    first = result_of(f"{line} --max-steps 5", 3)
    assert result_of(f"{line} --max-steps 0", 3)["energy"] <= first["energy"] + 1e-12
    finished = result_of(line)
    assert finished["energy"] == pytest.approx(fci.direct_spin1.kernel(*RING)[0] + 1, abs=2e-5)
    assert result_of(line)["steps"] < finished["steps"] / 2


def test_a_forgotten_resume_keeps_the_earlier_checkpoint(result_of):
    earlier = result_of("ring --chkfile run.chk --conv-tol 1e-3")
    later = result_of("ring --chkfile run.chk --max-steps 0", 3)
    assert "run.chk.old" in later["warnings"][0]
    assert load("run.chk.old").e_tot == pytest.approx(earlier["energy"], abs=1e-12)
    assert load("run.chk").e_tot == pytest.approx(later["energy"], abs=1e-12)


def test_a_bad_checkpoint_is_refused_and_kept(mcdfci, folder):
    assert mcdfci("h2 --chkfile run.chk")[0] == 0
    content = (folder / "run.chk").read_bytes()
    for kept, message in ((content, "leave out --resume"), (content[:-1], "damaged")):
        (folder / "run.chk").write_bytes(kept)
        status, _, errors = mcdfci("ring --chkfile run.chk --resume")
        assert (status, errors.count("\n")) == (2, 1)
        assert message in errors
        assert (folder / "run.chk").read_bytes() == kept


@pytest.mark.parametrize("nelec", [(2, 2), (3, 2)])
def test_unrestricted_spin_is_recovered(result_of, nelec):
    h1e, eri, _ = active_space("n2", "sto-3g", 6, 6)
    write_unrestricted(h1e, eri, rotation(6, 0), rotation(6, 1), sum(nelec))
    result = result_of("uhf --nroots 5")
    fcidump.from_integrals("rhf", h1e, ao2mo.restore(8, eri, 6), 6, nelec)
    assert result["energy"] == pytest.approx(exact_levels(h1e, eri, 6, nelec)[:5], abs=1e-7)
    restricted = result_of("rhf --nroots 5")
    assert result["spin_square"] == pytest.approx(restricted["spin_square"], abs=1e-5)
    occupations = restricted["natural_occupations"][0]
    assert result["natural_occupations"][0] == pytest.approx(occupations, abs=1e-4)


@pytest.mark.parametrize(
    ("integrals", "norb"),
    [(random_integrals(5, 0), 4), (hubbard(5, 4.0), 5)],
    ids=["spaces", "lattice"],
)
def test_unrestricted_spin_is_not_guessed(result_of, mcdfci, integrals, norb):
    write_unrestricted(*integrals, rotation(5, 0)[:, :norb], rotation(5, 1)[:, :norb], 4)
    result = result_of("uhf")
    assert result["spin_square"] is None
    assert "<S^2> is unknown" in result["warnings"][0]
    assert mcdfci("uhf --multiplicity 1")[0] == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: FILE"),
        ("absent", "absent"),
        (".", "."),
        ("h2 --conv", "unrecognized"),
        ("h2 --conv-tol nan", "--conv-tol: give a positive number"),
        ("h2 --nroots 0", "--nroots: give a whole number"),
        ("no_constant --nroots 3", "only 2 states"),
        ("no_constant --max-memory 1", "set it to at least"),
        ("h2 --nelec 3", "MS2"),
        ("h2 --resume", "--resume needs --chkfile"),
        ("h2 --chkfile h2", "no MCDFCI checkpoint"),
        ("h2 --chkfile absent/run.chk", "folder that exists"),
        ("isym3", "ISYM=3: no state"),
        ("h2 --irrep 2", "--irrep 2: no state"),
        ("h2 --irrep 0", "from 1 to 8"),
        ("h2 --irrep Ag", "give a number as in ORBSYM"),
        ("ring --irrep 1", "no usable ORBSYM"),
        ("h2 --multiplicity 2", "choose from 1, 3"),
        ("h2 --multiplicity 3", "ISYM=1: no state"),
        ("h2 --rdm 1", "--rdm needs --output"),
        ("h2 --output rdm.h5", "--output needs --rdm"),
        ("h2 --rdm 3 --output rdm.h5", "invalid choice"),
        ("h2 --rdm 1 --output absent/rdm.h5", "--output absent/rdm.h5: give a file name"),
        ("h2 --rdm 1 --output ./h2", "is the FCIDUMP file too"),
        ("h2 --rdm 1 --output run --chkfile run", "is the checkpoint too"),
        ("h2 --rdm 2 --output rdm.h5 --max-memory 1", "too little for --rdm 2"),
        ("h2 --orbitals best", "invalid choice"),
        ("h2 --plot h2", "plot"),
        ("h2 --quiet --verbose", "not allowed"),
    ],
)
def test_bad_input_gives_one_line(mcdfci, line, message):
    status, output, errors = mcdfci(f"{line} --json")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert errors.startswith("mcdfci: error: ")
    assert message in errors


def test_missing_matplotlib_is_refused_before_the_run(mcdfci, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, output, errors = mcdfci("h2 --plot run.png")
    assert (status, output) == (2, "")
    assert "need matplotlib" in errors


def test_a_log_on_a_full_disk_does_not_end_the_run(result_of, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(sys, "stderr", Full())
    assert result_of("no_constant --verbose")["converged"]


def test_help_and_version(mcdfci):
    assert mcdfci("--version") == (0, f"mcdfci {__version__}\n", "")
    status, output, _ = mcdfci("--help")
    assert status == 0
    assert "examples:" in output
