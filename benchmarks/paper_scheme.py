"""scheme="paper" on N2, for equal effective iterations (steps times k).

    python benchmarks/paper_scheme.py cc-pvdz --iterations 262144 -k 1 4 16 64 256
    python benchmarks/paper_scheme.py cc-pvtz --iterations 32768 -k 64 --cdfci PATH

Our time includes all set-up. That of the authors' code includes none.
"""

import argparse
from dataclasses import replace

from measuring import median_of, report, run_ours
from peers import run_cdfci
from systems import SYSTEMS

# From Zhang, Gao and Li, arXiv:2411.07565. They refer to a vector of length sqrt(-E).
PAPER_TAU = {"cc-pvdz": 5e-7, "cc-pvtz": 5e-6, "cc-pvqz": 5e-5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("basis", choices=PAPER_TAU)
    parser.add_argument("--iterations", type=int, default=262144, help="effective ones")
    parser.add_argument("-k", type=int, nargs="+", default=[1, 4, 16, 64, 256])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--cdfci", help="path of the authors' OpenMP executable")
    options = parser.parse_args()
    system, tau = replace(SYSTEMS["n2"], basis=options.basis), PAPER_TAU[options.basis]
    mf = system.mean_field()
    energies = []
    for k in options.k:
        steps = options.iterations // k
        rules = {"scheme": "paper", "block_size": k, "tau": tau / abs(mf.e_tot) ** 0.5}
        ours = median_of(
            1, run_ours, system, conv_tol=1e-9, max_steps=steps, threads=options.threads, **rules
        )
        energies.append(ours.energies[0])
        report(f"k = {k}: MCDFCI", ours, ours)
        if options.cdfci:
            peer = run_cdfci(options.cdfci, mf, k, steps, tau, options.threads)
            report("  CDFCI", peer, ours)
            tuned = median_of(1, run_ours, system, peer.energies, threads=options.threads)
            report('  "tuned", to that energy', tuned, ours)
    print(f"the energies span {max(energies) - min(energies):.1e}")


if __name__ == "__main__":
    main()
