"""N2/cc-pVTZ CASSCF(10e,24o), as multiples of a cold CASCI of that size."""

from typing import Any

from measuring import seconds_of
from pyscf import mcscf
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI


def with_ours(mc: Any) -> Any:
    mc.fcisolver = MCDFCI(mc.mol)
    return mc


def main() -> None:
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


if __name__ == "__main__":
    main()
