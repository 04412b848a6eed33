"""The paper's largest spaces, as far as a given time and memory go. All electrons are active."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from measuring import peak_resident
from systems import SYSTEMS, System, nitrogen

from pyscf_mcdfci import MCDFCI, load, optimised_orbitals

# With the variational energies of Zhang, Gao and Li, arXiv:2411.07565, where they give one.
SPACES = {
    "n2-tz": (System(nitrogen(2.118), "bohr", basis="cc-pvtz"), None),
    "n2-qz": (System(nitrogen(2.1), "bohr", basis="cc-pvqz"), -109.463348),
    "n2-qz-28": (System(nitrogen(2.1), "bohr", basis="cc-pvqz"), -109.364756),
    "cr2": (SYSTEMS["cr2"], -2086.443581),
}


def keep_orbitals(mf: Any, path: Path) -> None:
    """Another SCF would mix the degenerate orbitals anew, and make the checkpoint a mere guess."""
    if not path.exists():
        np.save(path, mf.mo_coeff)
    mf.mo_coeff = np.load(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("space", choices=SPACES)
    parser.add_argument(
        "--seconds", type=float, default=420, help="of the solve, orbitals included"
    )
    parser.add_argument(
        "--orbitals", choices=["optimised", "natural", "given"], default="optimised"
    )
    parser.add_argument("--checkpoint", type=Path, help="is written, and resumed if it is there")
    parser.add_argument("--conv-tol", type=float, default=1e-6)
    parser.add_argument("--max-memory", type=float, default=16000, help="MB")
    parser.add_argument("--extrapolate", action="store_true", help="takes as long again")
    options = parser.parse_args()
    system, published = SPACES[options.space]
    mf = system.mean_field()
    if options.checkpoint:
        keep_orbitals(mf, options.checkpoint.with_suffix(".orbitals.npy"))
    started = time.perf_counter()

    def show(text: str) -> None:
        seconds = time.perf_counter() - started
        print(f"{seconds:6.0f} s {peak_resident():6.0f} MB  {text}", flush=True)

    print(f"Hartree-Fock {mf.e_tot:.6f}, the paper {published}")
    natural = options.orbitals == "natural"
    choice = {"natural_orbitals": True} if natural else {"orbitals": options.orbitals}
    solver = MCDFCI(mf, **choice)
    if options.space == "n2-qz-28":
        mc = optimised_orbitals(mf, 28, conv_tol=2e-3)
        show(f"28 optimised orbitals, converged: {mc.converged}")
        solver = MCDFCI(mf, mc.mo_coeff[:, :28], **choice)
    solver.set(conv_tol=options.conv_tol, max_time=options.seconds, max_memory=options.max_memory)
    solver.callback = lambda record: show(
        f"{record.energy:.6f} +{record.error_estimate:.1e} {record.ndet:,} determinants"
    )
    path = options.checkpoint
    solver.chkfile = path and str(path)
    if path and path.exists() and natural:
        parser.error("a run in natural orbitals cannot be resumed: choose --orbitals optimised")
    solver.kernel(ci0=load(path) if path and path.exists() else None)
    show(f"variational {solver.e_tot:.6f} on {solver.ndet:,} determinants ({solver.stop_reason})")
    show(f"estimated error {solver.error_estimate:.2e}")
    if not options.extrapolate:
        return
    exact = solver.extrapolate()
    show(f"corrected {sum(exact.points[0][0]):.6f}")  # the first point is the whole vector's
    show(f"extrapolated {exact.energy:.6f} +- {exact.uncertainty:.1e}")


if __name__ == "__main__":
    main()
