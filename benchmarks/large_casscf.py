"""CASSCF beyond the reach of pyscf.fci.

n2: N2/cc-pVTZ (10e,24o), as multiples of a cold CASCI of that size.
iron: quintet FeCl2 (18e,20o), from MP2 natural orbitals, with and without orbitals="optimised".
"""

import argparse
from typing import Any

from measuring import seconds_of
from pyscf import gto, mcscf, mp, scf
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI


def with_ours(mc: Any) -> Any:
    mc.fcisolver = MCDFCI(mc.mol)
    return mc


def nitrogen() -> None:
    mf = SYSTEMS["n2"].mean_field("cc-pvtz")
    casci = with_ours(mcscf.CASCI(mf, 24, 10))
    cold, _ = seconds_of(casci.kernel)
    print(f"cold CASCI, Hartree-Fock orbitals {cold:6.1f} s  {casci.fcisolver.ndet} determinants")

    mc = with_ours(mcscf.CASSCF(mf, 24, 10))
    solves = {}
    mc.callback = lambda local: solves.update({local["imacro"]: mc.fcisolver.history[-1].seconds})
    whole, _ = seconds_of(mc.kernel)
    print(
        f"CASSCF {whole:6.1f} s  x{whole / cold:.1f}  E = {mc.e_tot:.7f}  "
        f"converged {mc.converged}  {len(solves)} macro iterations"
    )

    final = with_ours(mcscf.CASCI(mf, 24, 10))
    again, _ = seconds_of(lambda: final.kernel(mc.mo_coeff))
    solve = final.fcisolver.history[-1].seconds
    print(
        f"cold CASCI, optimised orbitals {again:6.1f} s  {final.fcisolver.ndet} determinants  "
        f"(CASSCF x{whole / again:.1f}, its last solve x{solves[max(solves)] / solve:.2f})"
    )
    density, _ = seconds_of(lambda: MCDFCI(mf.mol).make_rdm12(final.ci, 24, 10))
    print(f"make_rdm12 {density:6.1f} s  x{density / solve:.2f} of the solve")


def iron(conv_tol: float) -> None:
    atom = "Fe 0 0 0; Cl 0 0.2 2.14; Cl 0 0.2 -2.14"
    mol = gto.M(atom=atom, basis="def2-svp", spin=4, verbose=0, max_memory=12000)
    mf = scf.UHF(mol).run()
    orbitals = mcscf.addons.make_natural_orbitals(mp.UMP2(mf, frozen=21).run())[1]
    norb, nelec = 20, 18
    print(f"FeCl2 ({nelec}e,{norb}o), conv_tol = {conv_tol:g}", flush=True)
    for choice in ("optimised", "given"):
        mc = mcscf.CASSCF(mf.to_rhf(), norb, nelec).set(max_cycle_macro=20)
        mc.fcisolver = MCDFCI(mol, orbitals=choice, conv_tol=conv_tol)
        iterations: list[int] = []
        mc.callback = lambda local, seen=iterations: seen.append(local["imacro"])
        seconds, _ = seconds_of(lambda mc=mc: mc.kernel(orbitals))
        print(
            f"{choice:9s} {seconds:6.1f} s  E = {mc.e_tot:.6f}  converged {mc.converged}  "
            f"{max(iterations)} macro iterations  {mc.fcisolver.ndet} determinants",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=["n2", "iron"], default=["n2", "iron"])
    parser.add_argument("--conv-tol", type=float, default=1e-4, help="for iron")
    options = parser.parse_args()
    if "n2" in options.systems:
        nitrogen()
    if "iron" in options.systems:
        iron(options.conv_tol)


if __name__ == "__main__":
    main()
