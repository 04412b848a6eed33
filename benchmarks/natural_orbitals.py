"""Natural and optimised orbitals, with their own time counted, against Hartree-Fock orbitals."""

import argparse

from measuring import median_of, run_ours
from systems import SYSTEMS

CHOICES = {"natural": {"natural_orbitals": True}, "optimised": {"orbitals": "optimised"}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=SYSTEMS)
    parser.add_argument("--conv-tol", type=float, nargs="+", default=[1e-3, 1e-4])
    options = parser.parse_args()
    for name in options.systems:
        for conv_tol in options.conv_tol:
            plain = median_of(1, run_ours, SYSTEMS[name], conv_tol=conv_tol)
            print(f"{name:18s} {conv_tol:.0e} {plain.seconds:6.2f} s", end="")
            for label, choice in CHOICES.items():
                other = median_of(1, run_ours, SYSTEMS[name], conv_tol=conv_tol, **choice)
                print(
                    f"   {label}: x{other.seconds / plain.seconds:.2f} the time, "
                    f"x{other.ndet / plain.ndet:.2f} the determinants",
                    end="",
                )
            print(flush=True)


if __name__ == "__main__":
    main()
