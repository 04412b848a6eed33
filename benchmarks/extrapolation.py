"""What pt2() and extrapolate() cost, and how near they come to the published energies."""

import argparse

from measuring import seconds_of
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=[n for n, s in SYSTEMS.items() if s.exact])
    parser.add_argument("--conv-tol", type=float, default=3e-4)
    options = parser.parse_args()
    for name in options.systems:
        solver = MCDFCI(SYSTEMS[name].mean_field(), conv_tol=options.conv_tol)
        solve, _ = seconds_of(solver.run)
        summing, correction = seconds_of(solver.pt2)
        fitting, result = seconds_of(solver.extrapolate)
        error = solver.e_tot - SYSTEMS[name].exact
        print(
            f"{name}: variational {error:+.1e} in {solve:.1f} s; with pt2 "
            f"{error + correction:+.1e}, x{summing / solve:.1f}; extrapolated "
            f"{result.energy - SYSTEMS[name].exact:+.1e} +- {result.uncertainty:.1e}, "
            f"x{fitting / solve:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
