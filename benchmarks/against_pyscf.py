"""Where pyscf.fci can follow: both solvers to 1e-8, in the same orbitals and the same run."""

import argparse
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, mcscf
from systems import SYSTEMS, ActiveSpace, System, active_space, pi_space

from pyscf_mcdfci import MCDFCI

TOLERANCE = 1e-8
_MOST_CYCLES = 1000  # pyscf.fci's default of 100 is too few for the stretched chain

Integrals = tuple[Any, Any, int, int]  # h1e, eri, norb, nelec
Work = Callable[[Any], float]  # from a solver to an energy


def integrals_of(space: ActiveSpace) -> Integrals:
    return space.h1e, space.eri, len(space.h1e), sum(space.nelec)


def hydrogen_chain(sites: int) -> Integrals:
    atom = "; ".join(f"H 0 0 {2.0 * site}" for site in range(sites))
    mf = System(atom, "angstrom", basis="sto-3g", symmetry=False).mean_field()
    return integrals_of(active_space(mf, list(range(sites)), exact=math.nan))


def polyene(carbons: int) -> Integrals:
    """The pi space of the all-trans chain, in STO-3G."""
    forward, up = np.array([1.0, 0, 0]), np.array([0, 1.0, 0])
    place, atom = np.zeros(3), []
    for site in range(carbons):
        side = 1 if site % 2 else -1
        atom += [("C", place), ("H", place + 1.09 * side * up)]
        if site in (0, carbons - 1):
            atom.append(("H", place + 1.09 * side * (np.sqrt(0.75) * forward - up / 2)))
        place = place + (1.45 if site % 2 else 1.35) * (np.sqrt(0.75) * forward - side * up / 2)
    lines = (f"{element} {x} {y} {z}" for element, (x, y, z) in atom)
    return integrals_of(pi_space("; ".join(lines), exact=math.nan))


def hubbard_chain(sites: int) -> Integrals:
    eri = np.zeros((sites,) * 4)
    eri[(range(sites),) * 4] = 4.0
    return -np.eye(sites, k=1) - np.eye(sites, k=-1), ao2mo.restore(8, eri, sites), sites, sites


def with_densities(integrals: Integrals, solver: Any) -> float:
    energy, ci = solver.kernel(*integrals)
    solver.make_rdm12(ci, *integrals[2:])
    return float(energy)


def embedding_loop(integrals: Integrals, solver: Any) -> float:
    """As DMET fits a chemical potential: many solves, each with its density matrices."""
    h1e, *rest = integrals
    fragment = np.diag(np.arange(len(h1e)) < len(h1e) // 2)
    potentials = np.linspace(-0.1, 0.1, 20)
    return float(
        np.mean([with_densities((h1e - mu * fragment, *rest), solver) for mu in potentials])
    )


def in_active_space(method: Any, mf: Any, norb: int, nelec: int, solver: Any) -> float:
    mc = method(mf, norb, nelec)
    mc.fcisolver = solver
    return float(mc.kernel()[0])


def compare(label: str, work: Work, peers: dict[str, Any], mol: Any, options: Any) -> None:
    clock = time.process_time if options.cpu_time else time.perf_counter

    def timed(make: Any) -> tuple[float, float]:
        solver = make(mol).set(conv_tol=TOLERANCE, verbose=0)
        if make is not MCDFCI:
            solver.max_cycle = _MOST_CYCLES
        started = clock()
        energy = work(solver)
        return clock() - started, energy

    def median(make: Any) -> tuple[float, float]:
        runs = [timed(make)]
        runs += [timed(make) for _ in range(2 if runs[0][0] < 2 else 0)]
        return sorted(runs)[len(runs) // 2]

    ours = median(MCDFCI)
    print(f"{label:30s} MCDFCI {ours[0]:8.3f} s", end="", flush=True)
    for name, make in {} if options.alone else peers.items():
        seconds, energy = median(make)
        ratio, above = seconds / ours[0], energy - ours[1]
        print(f" | {name} {seconds:8.3f} s, x{ratio:5.2f}, {above:8.1e} above", end="", flush=True)
    print()


def correlated(options: Any) -> None:
    peers = {"direct_spin1": fci.direct_spin1.FCI, "direct_spin0": fci.direct_spin0.FCI}
    for model in (hydrogen_chain, polyene, hubbard_chain):
        work = functools.partial(with_densities, model(options.sites))
        compare(f"{model.__name__}({options.sites})", work, peers, None, options)


def repeated(options: Any) -> None:
    for model, sites in itertools.product((hydrogen_chain, hubbard_chain), (2, 4, 6, 8)):
        work = functools.partial(embedding_loop, model(sites))
        peers = {"direct_spin1": fci.direct_spin1.FCI}
        compare(f"{model.__name__}({sites}), 20 times", work, peers, None, options)


def nitrogen(options: Any) -> None:
    mf, peers = SYSTEMS["n2"].mean_field(), {"direct_spin1_symm": fci.direct_spin1_symm.FCI}
    for space in options.spaces:
        nelec, norb = map(int, space.split(","))
        work = functools.partial(in_active_space, mcscf.CASCI, mf, norb, nelec)
        compare(f"N2 CASCI({space})", work, peers, mf.mol, options)


def casscf(options: Any) -> None:
    for distance in (1.1, 2.0):
        mf = System(f"N 0 0 0; N 0 0 {distance}", "angstrom").mean_field()
        work = functools.partial(in_active_space, mcscf.CASSCF, mf, 8, 10)
        peers = {"direct_spin1_symm": fci.direct_spin1_symm.FCI}
        compare(f"N2 CASSCF(10,8) at {distance} A", work, peers, mf.mol, options)


def main() -> None:
    cases = {case.__name__: case for case in (repeated, casscf, correlated, nitrogen)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--sites", type=int, default=12, help="of the correlated chains; even")
    parser.add_argument(
        "--spaces", nargs="+", default=["10,12", "14,14", "10,16"], help="NELEC,NORB of N2"
    )
    parser.add_argument("--alone", action="store_true", help="leave pyscf.fci out")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread of a busy machine")
    options = parser.parse_args()
    for name in options.cases:
        cases[name](options)


if __name__ == "__main__":
    main()
