"""Where pyscf.fci can follow: CASCI to 1e-8 and CASSCF, on N2/cc-pVDZ with D2h symmetry."""

import argparse
from typing import Any

from measuring import seconds_of
from pyscf import mcscf
from systems import SYSTEMS, System

from pyscf_mcdfci import MCDFCI


def timed(mc: Any, ours: bool) -> tuple[float, float, int]:
    """Seconds, energy and macro iterations."""
    if ours:
        mc.fcisolver = MCDFCI(mc.mol)
    iterations = [0]
    mc.callback = lambda local: iterations.append(local["imacro"])
    seconds, (energy, *_) = seconds_of(mc.kernel)
    return seconds, energy, iterations[-1]


def compare(label: str, method: Any, mf: Any, norb: int, nelec: int, repeats: int) -> None:
    stock, ours = (
        sorted(timed(method(mf, norb, nelec), side) for _ in range(repeats))[repeats // 2]
        for side in (False, True)
    )
    print(
        f"{label:24s} pyscf.fci {stock[0]:7.2f} s  MCDFCI {ours[0]:7.2f} s"
        f"  x{stock[0] / ours[0]:5.2f}"
        f"  energy difference {ours[1] - stock[1]:8.1e}  macro iterations {stock[2]}, {ours[2]}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--spaces", nargs="*", default=["10,12", "14,14", "10,16"], help="NELEC,NORB"
    )
    options = parser.parse_args()
    for distance in (1.1, 2.0):
        mf = System(f"N 0 0 0; N 0 0 {distance}", "angstrom").mean_field()
        compare(f"CASSCF(10,8) at {distance} A", mcscf.CASSCF, mf, 8, 10, 3)
    mf = SYSTEMS["n2"].mean_field()
    for space in options.spaces:
        nelec, norb = map(int, space.split(","))
        compare(f"CASCI({space})", mcscf.CASCI, mf, norb, nelec, 3 if norb <= 12 else 1)


if __name__ == "__main__":
    main()
