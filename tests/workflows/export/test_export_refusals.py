import sys

import pytest
from calculations import dense
from oracles import hubbard, mean_field
from pyscf import mcscf, scf

from pyscf_mcdfci import MCDFCI, to_ipie, to_pyqmc, to_trexio


def without_orbitals():
    solver = MCDFCI(verbose=0)
    solver.kernel(*hubbard(4, 4.0), 4, 4)
    return solver


@pytest.mark.parametrize(
    ("make", "options", "error", "words"),
    [
        (lambda: mean_field("lih"), {}, TypeError, "not RHF"),
        (lambda: mcscf.CASCI(mean_field("lih"), 2, 2), {}, RuntimeError, "call run"),
        (without_orbitals, {}, ValueError, "does not know their orbitals"),
        (lambda: dense().mc, {"root": 1}, ValueError, "root=1"),
        (lambda: dense().mc, {"ndet": 0}, ValueError, "ndet=0"),
        (
            lambda: MCDFCI(scf.UHF(mean_field("lih").mol).run()).run(),
            {},
            NotImplementedError,
            "restricted",
        ),
    ],
)
def test_what_cannot_be_exported(make, options, error, words):
    with pytest.raises(error, match=words):
        to_pyqmc(make(), **options)


def test_a_missing_library_is_named_with_its_extra(monkeypatch, tmp_path):
    for module in ("trexio", "ipie.trial_wavefunction.particle_hole"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pyscf-mcdfci\[trexio\]"):
        to_trexio(dense().mc, tmp_path / "state.h5")
    with pytest.raises(ImportError, match=r"pyscf-mcdfci\[ipie\]"):
        to_ipie(dense().mc)
