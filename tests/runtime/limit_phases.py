"""For each phase of a calculation, a job that spends its time and memory there."""

import functools
import io
from collections.abc import Callable
from dataclasses import dataclass

from oracles import active_space, hubbard, mean_field
from pyscf import fci, gto, scf

from pyscf_mcdfci import MCDFCI


@dataclass
class Job:
    solver: MCDFCI
    run: Callable[[], object]
    room: float  # MB in which it has to give a result
    has_time_limit: bool = True  # only `kernel` has one


def new_solver(*mean_field, **options):
    solver = MCDFCI(*mean_field, **{"verbose": 2, "threads": 1, "conv_tol": 1e-9, **options})
    solver.stdout = io.StringIO()
    return solver


def nitrogen():
    return *active_space("n2", "cc-pvdz", 28, 14)[:2], 28, (7, 7)


def solving(problem, room, solver=None, **options):
    solver = solver or new_solver(**options)
    return Job(solver, lambda: solver.kernel(*problem), room)


def up_to(size):
    return lambda record: record.ndet > size


def after_a_solve(method, room):
    solver = new_solver(callback=up_to(1e5))
    solver.kernel(*nitrogen())
    return Job(solver, lambda: method(solver), room, has_time_limit=False)


@functools.cache
def diffuse_hydrogen():
    return scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="cc-pvqz", verbose=0)).run()


def transformation():
    solver = new_solver(diffuse_hydrogen(), conv_tol=1e-3)
    return Job(solver, solver.run, 100)


def from_a_mean_field():
    solver = new_solver(mean_field("n2", "6-31g", True), callback=up_to(3e5), frozen=2)
    return Job(solver, solver.run, 50)


def lowering():
    solver = fci.addons.fix_spin_(new_solver(callback=up_to(5e4)), ss=12)
    return solving(nitrogen(), 80, solver)


PHASES = {
    "integral transformation": transformation,
    "many roots": lambda: solving(nitrogen(), 100, nroots=30, callback=up_to(1e4)),
    "descent": from_a_mean_field,
    "dense solver": lambda: solving(
        (*active_space("n2", "6-31g", 13, 10)[:2], 13, (5, 5)), 70, conv_tol=1e-7, nroots=2
    ),
    "orbital optimisation": lambda: solving(
        (*hubbard(14, 4.0), 14, (7, 7)), 60, orbitals="optimised", callback=up_to(5e4)
    ),
    "spin lowering": lowering,
    "density matrices": lambda: after_a_solve(lambda s: s.make_rdm12s(s.ci, 28, 14), 60),
    "total spin": lambda: after_a_solve(lambda s: s.spin_square(s.ci, 28, 14), 20),
    "second order": lambda: after_a_solve(MCDFCI.pt2, 80),
    "extrapolation": lambda: after_a_solve(MCDFCI.extrapolate, 80),
}
