"""Each behaviour of PySCF that _plugin/intent.py reads its intent from."""

import io

import numpy as np
import pytest
from oracles import mean_field
from pyscf import fci, gto, mcscf, scf

from pyscf_mcdfci._plugin import intent


def spied(mc, probe, method="kernel"):
    """What `probe(eri)` gives in each call of PySCF's own solver."""
    seen = []

    class Spy(fci.direct_spin1.FCISolver):
        def kernel(self, h1e, eri, *args, **kwargs):
            seen.append(probe(eri))
            return super().kernel(h1e, eri, *args, **kwargs)

    getattr(mc.set(fcisolver=Spy(mc.mol), chkfile=None), method)()
    return seen


def test_only_casci_packs_its_integrals():
    mf = mean_field("h2o")
    assert spied(mcscf.CASCI(mf, 4, 4), intent.integrals_come_from_casci) == [True]
    assert not any(spied(mcscf.CASSCF(mf, 4, 4), intent.integrals_come_from_casci))


def test_the_caller_and_its_log_are_on_the_stack():
    mc = mcscf.CASCI(mean_field("h2o"), 4, 4).set(stdout=io.StringIO())
    assert spied(mc, lambda _: intent.calling_active_spaces()) == [[mc]]
    assert spied(mc, lambda _: intent.calling_log().stdout) == [mc.stdout]
    assert intent.calling_log() is None


@pytest.mark.parametrize("steps", ["mc1step", "mc2step"])
def test_casscf_counts_its_iterations_from_the_second_solve(steps):
    mc = mcscf.CASSCF(mean_field("h2o"), 4, 4)
    first, *later = spied(mc, lambda _: intent.called_by_casscf(), steps)
    assert not first
    assert all(later)
    assert len(later) > 1


def test_casscf_converges_only_after_its_gradient_has_fallen():
    mc = mcscf.CASSCF(mean_field("h2o", "6-31g"), 4, 4)
    _, *later = spied(mc, lambda _: intent.casscf_may_converge())
    assert mc.converged
    assert later[-1]
    assert not later[0]


def test_the_second_order_optimiser_is_known_by_its_module():
    mc = mcscf.CASSCF(mean_field("lih"), 2, 2)
    assert not any(spied(mc, lambda _: intent.called_by_newton()))
    assert all(
        spied(mcscf.CASSCF(mean_field("lih"), 2, 2).newton(), lambda _: intent.called_by_newton())
    )


def test_a_scanner_sets_the_molecule_and_keeps_the_labels():
    def water(bend):
        return gto.M(atom=f"O 0 0 0; H 0 0.76 {bend}; H 0 -0.76 {bend}", symmetry=True, verbose=0)

    scanner = mcscf.CASCI(scf.RHF(water(0.6)), 4, 4).as_scanner()
    scanner(water(0.6))
    labels = scanner.fcisolver.orbsym
    scanner(bent := water(0.62))
    assert scanner.fcisolver.mol is bent
    assert scanner.fcisolver.orbsym is labels


def test_mixed_solvers_are_always_called_converged():
    mc = mcscf.CASCI(mean_field("h2o", "6-31g"), 8, 8)
    solvers = [fci.direct_spin1.FCI(mc.mol).set(spin=spin, max_cycle=1) for spin in (0, 2)]
    mcscf.state_average_mix_(mc, solvers, [0.5, 0.5]).kernel()
    assert not np.any([solver.converged for solver in solvers])
    assert mc.fcisolver.converged
