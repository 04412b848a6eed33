"""natural_orbitals=True, with its first pass counted, against Hartree-Fock orbitals."""

import argparse

from measuring import median_of, run_ours
from systems import SYSTEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=SYSTEMS)
    parser.add_argument("--conv-tol", type=float, nargs="+", default=[1e-3, 1e-4])
    options = parser.parse_args()
    for name in options.systems:
        for conv_tol in options.conv_tol:
            plain, natural = (
                median_of(1, run_ours, SYSTEMS[name], conv_tol=conv_tol, natural_orbitals=choice)
                for choice in (False, True)
            )
            print(
                f"{name:18s} {conv_tol:.0e} {plain.seconds:6.2f} s, and in natural orbitals "
                f"x{natural.seconds / plain.seconds:.2f} the time, "
                f"x{natural.ndet / plain.ndet:.2f} the determinants",
                flush=True,
            )


if __name__ == "__main__":
    main()
