"""error_estimate over the true error, which is known from the paper or from pyscf.fci."""

import argparse

from pyscf import mcscf
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI

TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4)
# Orbitals and electrons; None stands for all, with a published energy.
SPACES = {
    "water": (13, 8),
    "water-stretched": (13, 8),
    "amidogen": (14, 7),
    "ammonia-distorted": (12, 8),
    "h10": (12, 10),
    "c2": None,
    "n2": None,
    "n2-stretched": None,
}


def ratios(name: str) -> list[float]:
    system, space = SYSTEMS[name], SPACES[name]
    mf = system.mean_field()
    exact = system.exact if space is None else mcscf.CASCI(mf, *space).run().e_tot
    results = []
    for conv_tol in TOLERANCES:
        if space is None:
            solver = MCDFCI(mf, conv_tol=conv_tol).run()
        else:
            mc = mcscf.CASCI(mf, *space)
            solver = mc.fcisolver = MCDFCI(mf.mol, conv_tol=conv_tol)
            mc.run()
        results.append(solver.error_estimate / (solver.e_tot - exact))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SPACES))
    print(f"{'conv_tol':30s}", *(f"{conv_tol:6.0e}" for conv_tol in TOLERANCES))
    for name in parser.parse_args().systems:
        label = f"{name} {SPACES[name] or ''}"
        print(f"{label:30s}", *(f"{ratio:6.2f}" for ratio in ratios(name)), flush=True)


if __name__ == "__main__":
    main()
