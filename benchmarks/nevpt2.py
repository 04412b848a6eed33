"""NEVPT2 on sparse vectors: its error against conv_tol, its time against PySCF's, and a large case.

python benchmarks/nevpt2.py errors
python benchmarks/nevpt2.py speed --orbitals 12 14
python benchmarks/nevpt2.py large --orbitals 20 --determinants 1e6
"""

import argparse
import multiprocessing
import queue
import time
import warnings

import numpy as np
from measuring import peak_resident, seconds_of
from pyscf import gto, mcscf, mrpt, scf
from pyscf.mcscf import avas

from pyscf_mcdfci import MCDFCI

OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
ACCURACY = 5e-4
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)


def mean_field(atom, basis, symmetry=True):
    mol = gto.M(atom=atom, basis=basis, symmetry=symmetry, verbose=0)
    mol.max_memory = 8000
    return scf.RHF(mol).run(conv_tol=1e-10)


def polyene(carbons):
    """The pi space of an all-trans chain in the xy plane, in canonical orbitals."""
    signs = (-1) ** np.arange(carbons + 2)
    lengths = np.where(signs > 0, 1.45, 1.35)
    lengths[[0, carbons]] = 1.09
    steps = lengths[:, None] * np.column_stack([np.full(carbons + 2, 0.75**0.5), signs / 2])
    chain = np.cumsum([[0, 0], *steps[:-1]], axis=0)
    hydrogens = [chain[0], chain[-1], *(chain[1:-1] + np.outer(signs[:carbons], [0, 1.09]))]
    atoms = [("C", (*xy, 0)) for xy in chain[1:-1]] + [("H", (*xy, 0)) for xy in hydrogens]
    mf = mean_field(atoms, "sto-3g", symmetry=False)
    weights = np.square(mf.mo_coeff[mf.mol.search_ao_label("C 2pz")]).sum(axis=0)
    mc = mcscf.CASCI(mf, carbons, carbons)
    return mc.set(mo_coeff=mc.sort_mo(np.flatnonzero(weights > 0.1), base=0))


def chromium_dimer():
    mf = mean_field("Cr 0 0 0; Cr 0 0 1.68", "6-31g", symmetry="D2h")
    norb, nelec, orbitals = avas.avas(mf, ["Cr 3d"], threshold=0.5)
    return mcscf.CASCI(mf, norb, nelec).set(mo_coeff=orbitals)


def ozone(norb):
    return mcscf.CASCI(mean_field(OZONE, "6-31g"), norb, norb)


def solved(mc, **options):
    """A copy of the CASCI with our solver, after its run."""
    mc = mc.copy().set(ci=None, fcisolver=MCDFCI(mc.mol, dense_limit=0, **options))
    return mc.run()


def corrected(mc):
    """The NEVPT2 correction, and the number of warnings about intruders."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        correction = mrpt.NEVPT(mc).kernel()
    return correction, sum("intruder" in str(warning.message) for warning in caught)


def errors(options):
    systems = {
        "N2 at 2.0 A": lambda: mcscf.CASCI(mean_field("N 0 0 0; N 0 0 2.0", "6-31g"), 10, 10),
        "C10H12": lambda: polyene(10),
        "Cr2": chromium_dimer,
    }
    for name, make in systems.items():
        mc = make()
        exact = solved(mc, conv_tol=1e-11)
        reference = corrected(exact)[0]
        print(f"{name} ({sum(mc.nelecas)}e,{mc.ncas}o): correction {reference:.7f}")
        for conv_tol in TOLERANCES:
            loose = solved(mc, conv_tol=conv_tol)
            correction, intruders = corrected(loose)
            print(
                f"  conv_tol {conv_tol:.0e} {loose.ci.ndet:7d} determinants  errors: CASCI "
                f"{loose.e_tot - exact.e_tot:8.1e}  correction {correction - reference:8.1e}"
                f"  classes with intruders: {intruders}",
                flush=True,
            )


def run_stock(norb, messages):
    mc = ozone(norb)
    messages.put(seconds_of(mc.run)[0])
    seconds, correction = seconds_of(mrpt.NEVPT(mc).kernel)
    messages.put((seconds, mc.e_tot + correction))


def stock(norb, patience):
    """The seconds of the solve and of NEVPT2, and the energy unless NEVPT2 outlasts `patience`."""
    context = multiprocessing.get_context("spawn")
    messages = context.Queue()
    process = context.Process(target=run_stock, args=(norb, messages))
    process.start()
    try:
        solve = messages.get()
        return solve, *messages.get(timeout=patience)
    except queue.Empty:
        return solve, patience, None
    finally:
        process.kill()
        process.join()


def speed(options):
    for norb in options.orbitals or [12]:
        space = ozone(norb)
        solve, mc = seconds_of(lambda space=space: solved(space, conv_tol=0.6 * ACCURACY))
        seconds, (correction, _) = seconds_of(lambda mc=mc: corrected(mc))
        their_solve, theirs, reference = stock(norb, options.patience)
        finished = reference is not None
        if not finished:
            tight = solved(space, conv_tol=ACCURACY / 10)
            reference = tight.e_tot + corrected(tight)[0]
        print(
            f"O3 ({norb}e,{norb}o), {mc.ci.ndet} determinants: solve {solve:.1f} s, NEVPT2 "
            f"{seconds:.1f} s. PySCF: solve {their_solve:.1f} s, NEVPT2 "
            f"{'' if finished else 'over '}{theirs:.1f} s. The total energy differs by "
            f"{1e3 * (mc.e_tot + correction - reference):.2f} mEh from "
            f"{'PySCF' if finished else 'a tighter run'}",
            flush=True,
        )


def large(options):
    for norb in options.orbitals or [20]:
        size = int(options.determinants)
        mc = solved(polyene(norb), conv_tol=1e-6, callback=lambda record, n=size: record.ndet >= n)
        mc.ci = mc.ci.truncated(size)
        started = time.process_time()
        seconds, (correction, intruders) = seconds_of(lambda mc=mc: corrected(mc))
        print(
            f"C{norb}H{norb + 2} ({norb}e,{norb}o), {mc.ci.ndet} determinants: NEVPT2 "
            f"{correction:.6f} in {seconds:.0f} s ({time.process_time() - started:.0f} s of CPU), "
            f"peak {peak_resident():.0f} MB, {intruders} classes with intruders",
            flush=True,
        )


def main():
    parts = {"errors": errors, "speed": speed, "large": large}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts, nargs="?", default="speed")
    parser.add_argument("--orbitals", type=int, nargs="+", help="even sizes of active spaces")
    parser.add_argument("--determinants", type=float, default=1e6, help="for large")
    parser.add_argument("--patience", type=float, default=120, help="seconds for PySCF's NEVPT2")
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
