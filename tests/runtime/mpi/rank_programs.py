"""What the ranks run: python rank_programs.py FOLDER NAME...

Each rank pickles {name: what the function returned, or raised} into FOLDER.
"""

import io
import os
import pickle
import signal
import sys
import time
import traceback
from pathlib import Path

import numpy as np
from mpi4py import MPI
from pyscf import fci, gto, lib, mcscf, scf

sys.path.insert(0, str(Path(__file__).parents[2]))

from oracles import active_space

from pyscf_mcdfci import MCDFCI, load

COMM = MPI.COMM_WORLD
LAST = COMM.rank == COMM.size - 1
FOLDER = Path(sys.argv[1]) if __name__ == "__main__" else None
SPACE = (10, (4, 4))


def problem(space=SPACE):
    return (*active_space("n2", "6-31g", space[0], sum(space[1]) // 2 * 2)[:2], *space)


def new_solver(**options):
    return MCDFCI(**{"comm": COMM, "dense_limit": 0, "verbose": 0, "conv_tol": 1e-4, **options})


def ground_state():
    solver = new_solver(threads=2 if LAST else 1)
    h1e, *rest = problem()
    energy, share = solver.kernel(h1e + 0.01 * COMM.rank, *rest)  # rank 0's integrals rule
    whole = solver.gather(share)
    return {
        "energy": energy,
        "ndet": solver.ndet,
        "own": len(share),
        "ci": whole.to_dense(*SPACE),
        "rdm12": solver.make_rdm12(share, *SPACE),
        "rdm12s": solver.make_rdm12s(share, *SPACE),
        "spin": solver.spin_square(share, *SPACE)[0],
        "largest": solver.large_ci(share, *SPACE, tol=0.05),
        "rayleigh": solver.energy(h1e, rest[0], share, *SPACE),
        "pt2": solver.pt2(),
        "extrapolated": solver.extrapolate().energy,
        "warm": solver.kernel(h1e, *rest, ci0=share, tol=1e-5)[0],
    }


def three_roots():
    solver = new_solver(nroots=3, conv_tol=1e-3)
    energies, shares = solver.kernel(*problem())
    return {
        "energy": energies,
        "ci": [ci.to_dense(*SPACE) for ci in solver.gather(shares)],
        "transition": solver.trans_rdm1(shares[0], shares[2], *SPACE),
        "pt2": solver.pt2(),
    }


def variants():
    open_shell = (9, (4, 3))
    triplet = fci.addons.fix_spin_(new_solver(), ss=2)
    return {
        "open shell": new_solver().kernel(*problem(open_shell))[0],
        "triplet": triplet.kernel(*problem((9, (4, 4))))[0],
        "paper": new_solver(scheme="paper", max_steps=12).kernel(*problem(open_shell))[0],
        "fewer determinants than ranks": new_solver().kernel(*problem((2, (1, 1))))[0],
        "dense": new_solver(dense_limit=1e6).kernel(*problem((6, (3, 3))))[0],
    }


def mean_field(basis="6-31g"):
    """Each rank's orbitals have other signs."""
    mol = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.75 0.55", basis=basis, verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)
    if COMM.rank:
        random = np.random.default_rng(COMM.rank)
        mf.mo_coeff = mf.mo_coeff * random.choice([-1, 1], mol.nao)
        mf.mo_coeff += 1e-11 * random.normal(size=mf.mo_coeff.shape)
    return mf


def orbitals():
    mf = mean_field()
    mc = mcscf.CASSCF(mf, 4, 4)
    mc.fcisolver = MCDFCI(mf.mol, comm=COMM, dense_limit=0)
    mc.run(conv_tol=1e-10)
    casci = mcscf.CASCI(mf, 8, 6)
    casci.fcisolver = MCDFCI(mf.mol, comm=COMM, dense_limit=0)
    casci.run()
    natural = MCDFCI(mf, comm=COMM, frozen=2, conv_tol=1e-3, natural_orbitals=True).run()
    return {
        "casscf": (mc.converged, mc.e_tot, mc.mo_coeff, mc.make_rdm1()),
        "casci": (casci.e_tot, casci.make_rdm1()),
        "natural": (natural.e_tot, natural.mo_coeff),
    }


def active_space_solver(kind, mf, **options):
    mc = kind(mf, 3, 4)
    mc.fcisolver = MCDFCI(mf.mol, comm=COMM, **options)
    return mc


def untouched_objects():
    """For each way in which a run ends: whether the class is as before."""

    def fail(_):
        raise ZeroDivisionError

    mf, kept = mean_field("sto-3g"), {}
    for kind in (mcscf.CASCI, mcscf.CASSCF):
        mc = active_space_solver(kind, mf)
        before = type(mc)
        kept[f"{before.__name__} finishes"] = type(mc.run()) is before
        kept[f"{before.__name__} pickles"] = type(pickle.loads(pickle.dumps(mc))) is before
        mc = active_space_solver(kind, mf, callback=fail)
        try:
            mc.run()
        except ZeroDivisionError:
            kept[f"the solver of {before.__name__} raises"] = type(mc) is before
    mc = active_space_solver(mcscf.CASSCF, mf)
    try:
        mc.kernel(callback=fail)
    except ZeroDivisionError:
        kept["a callback raises"] = type(pickle.loads(pickle.dumps(mc))) is before is type(mc)
    return kept


def averaged_gradient():
    mc = active_space_solver(mcscf.CASSCF, mean_field("sto-3g"), conv_tol=1e-12)
    mc.state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    return mc.nuc_grad_method().kernel(state=1)


def only_rank_0_talks():
    """PySCF asks for the spin only where it is going to print it."""
    mf, energies = mean_field("sto-3g"), []
    for kind in (mcscf.CASCI, mcscf.CASSCF):
        mc = active_space_solver(kind, mf, dense_limit=0)
        energies.append(mc.run(verbose=0 if COMM.rank else 4, stdout=io.StringIO()).e_tot)
    return energies


def many_communicators():
    """Returns an energy, and how many handles were seen. MPI reuses those that are freed."""
    handles = set()
    for turn in range(40):
        part = COMM.Split(0)
        if turn < 3:
            energy = new_solver(comm=part).kernel(*problem((4, (2, 2))))[0]
        else:
            new_solver(comm=part).dump_flags()
        handles.add(part.py2f())
        part.Free()
    return energy, len(handles)


def freed_communicator():
    part = COMM.Split(0)
    part.Free()
    return new_solver(comm=part).kernel(*problem())


def log():
    solver = new_solver(verbose=5)
    solver.stdout = io.StringIO()
    solver.dump_flags().kernel(*problem((8, (3, 3))))
    return solver.stdout.getvalue()


def checkpoint():
    """Goes on from another number of ranks' file, if there is one, and leaves its own."""
    path = FOLDER.parent / "shared.chk"
    saved = load(path, COMM) if COMM.bcast(path.exists()) else None
    solver = new_solver(chkfile=path, conv_tol=saved.error_estimate / 4 if saved else 1e-3)
    solver.kernel(*problem(), ci0=saved)
    return saved and saved.e_tot, solver.history[0].energy, solver.eci


def at_step_three(act):
    return lambda record: LAST and record.step >= 3 and act()


def error_in_a_callback():
    return new_solver(callback=at_step_three(lambda: 1 / 0)).kernel(*problem())


def bad_option():
    return new_solver(conv_tol=-1 if LAST else 1e-4).kernel(*problem())


def no_memory():
    return new_solver(max_memory=1 if LAST else 4000).kernel(*problem())


def another_call():
    solver = new_solver()
    _, share = solver.kernel(*problem((8, (3, 3))))
    return solver.pt2() if LAST else solver.make_rdm1(share, 8, (3, 3))


def share_without_comm():
    return MCDFCI().make_rdm1(new_solver().kernel(*problem((8, (3, 3))))[1], 8, (3, 3))


def stopped(solver):
    solver.kernel(*problem())
    return solver.stop_reason, solver.eci


def called_off():
    return stopped(new_solver(callback=at_step_three(lambda: True)))


def out_of_time():
    return stopped(new_solver(max_time=0 if LAST else None))


def interrupted(number=signal.SIGINT):
    path = FOLDER / f"{number.name}.chk"
    solver = new_solver(chkfile=path, callback=at_step_three(lambda: os.kill(os.getpid(), number)))
    try:
        solver.kernel(*problem())
    except KeyboardInterrupt:
        return solver.stop_reason, solver.eci, load(path, COMM).e_tot


def terminated():
    outcome = interrupted(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    return outcome


def endless():
    def dawdle(record):
        if record.step >= 3:
            print("under way", file=sys.stderr, flush=True)
            time.sleep(0.2)

    solver = new_solver(conv_tol=1e-9, chkfile=FOLDER / "endless.chk", callback=dawdle)
    try:
        solver.kernel(*problem((16, (5, 5))))
    except KeyboardInterrupt:
        return solver.stop_reason, solver.eci


def full_budget():
    h1e, eri = active_space("n2", "6-31g", 16, 10)[:2]
    limit = lib.current_memory()[0] + 42 if LAST else 4000
    solver = new_solver(conv_tol=1e-9, max_memory=limit, threads=1)
    solver.kernel(h1e, eri, 16, 10)
    return solver.stop_reason, solver.eci, lib.current_memory()[0] <= limit


def desertion():
    new_solver().kernel(*problem((4, (2, 2))))
    if LAST:
        raise SystemExit(3)
    return new_solver().kernel(*problem())


if __name__ == "__main__":
    outcomes = {}
    for name in sys.argv[2:]:
        try:
            outcomes[name] = globals()[name]()
        except Exception as error:
            traceback.print_exc()
            outcomes[name] = error
        (FOLDER / f"{COMM.rank}.pickle").write_bytes(pickle.dumps(outcomes))
