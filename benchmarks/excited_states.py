"""The lowest singlet Ag states of C2/cc-pVDZ: three against Dice, and the cost of 1 to 8."""

import argparse
from typing import Any

from measuring import report, time_to_error
from peers import run_dice
from pyscf.fci.addons import fix_spin_
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI

ERROR = 1e-3


def singlets(mf: Any, nroots: int, conv_tol: float, threads: int) -> MCDFCI:
    return fix_spin_(MCDFCI(mf, nroots=nroots, conv_tol=conv_tol, threads=threads), ss=0).run()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dice", help="path of the Dice executable")
    parser.add_argument("--dice-threshold", type=float, default=7e-5)
    parser.add_argument("--roots", type=int, nargs="*", default=[1, 2, 4, 8])
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    mf = SYSTEMS["c2"].mean_field()
    for nroots in options.roots:
        solver = singlets(mf, nroots, ERROR, options.threads)
        last = solver.history[-1]
        print(f"{nroots} roots: {last.seconds:6.1f} s {last.ndet:9d} determinants", flush=True)
    if options.dice:
        # No exact energies are published for the upper two, so both sides aim at extrapolated ones.
        exact = singlets(mf, 3, 2 * ERROR, options.threads).extrapolate()
        print("extrapolated:", exact.energy, "+-", exact.uncertainty, flush=True)
        bounds = (exact.energy + ERROR).tolist()
        ours = time_to_error(SYSTEMS["c2"], exact.energy, ERROR, 3, True, threads=options.threads)
        report("3 roots to 1e-3: MCDFCI", ours, ours)
        report(
            "  Dice",
            run_dice(options.dice, mf, [options.dice_threshold], bounds, options.threads),
            ours,
        )


if __name__ == "__main__":
    main()
