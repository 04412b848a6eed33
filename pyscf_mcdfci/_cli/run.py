"""From the flags to a report: read, solve, then whatever was asked for besides."""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger
from pyscf.lib.exceptions import WfnSymmetryError

from .._files.checkpoint import Checkpoint
from .._files.fcidump import Fcidump, read_fcidump
from .._model.problem import space_shape
from .._plugin.solver import MCDFCI
from .._runtime.advice import OptionError
from .._runtime.memory import MEGABYTE, effective_limit, require_memory, resident_bytes
from .._runtime.progress import Record
from .._runtime.ranks import group_of
from .._runtime.settings import default_tolerance
from .._runtime.types import Reals
from .._workflows.plot import check_plot_path, plot_convergence
from . import densities, states
from .console import Console, describe
from .report import Orbitals, Report, Root
from .resume import starting_checkpoint
from .signals import StopSignals

_SOLVER_FLAGS = (
    "nroots", "max_steps", "threads", "chkfile", "scheme", "block_size", "tau", "step_tol",
    "orbitals",
)  # fmt: skip
# A small file is read under any budget, so that the refusal is the solver's, with the whole need.
_LEAST_READING_MB = 24
# The look at other irreps is held to a small part of the calculation's own work.
_PROBE_TOLERANCE = 1e-5
_PROBE_SHARE = 0.2
_PROBE_DETERMINANTS = 20_000
_PROBE_SECONDS = 2.0


def calculate(
    options: argparse.Namespace, comm: Any, console: Console, signals: StopSignals
) -> Report:
    """Raises KeyboardInterrupt only if there is no result to report."""
    with group_of(comm).together(), signals.interruptible():
        run = _Run(options, comm, console, signals)
    return run.report()


class _Run:
    def __init__(
        self, options: argparse.Namespace, comm: Any, console: Console, signals: StopSignals
    ) -> None:
        self._started = time.perf_counter()
        self._options, self._console, self._signals = options, console, signals
        self._comm, self._group = comm, group_of(comm)
        self._max_memory = options.max_memory or lib.param.MAX_MEMORY
        self._history: list[Record] = []
        if options.plot is not None and self._group.leads:
            check_plot_path(options.plot)
        if options.output is not None and self._group.leads:
            densities.check_output(options)
        self._dump = dump = self._read()
        if options.rdm == 2:
            require_memory(self._max_memory, densities.two_body_bytes(dump), "for --rdm 2")
        self._overlap: Reals | None = None  # of the alpha and beta orbitals
        self._irrep = dump.wfnsym
        self._follows_isym = options.irrep is None and self._irrep is not None
        size = math.prod(space_shape(dump.norb, dump.nelec))
        self._conv_tol = options.conv_tol or default_tolerance(size)
        self._solver = self._new_solver(
            conv_tol=self._conv_tol,
            wfnsym=self._irrep,
            callback=self._watch,
            **{name: getattr(options, name) for name in _SOLVER_FLAGS},
        )

    def report(self) -> Report:
        report = self._solve()
        if self._solver.ci is None:
            return report
        self._describe_roots(report)
        if self._overlap is not None and self._group.all(self._signals.received is None):
            self._attempt("the list of natural occupations", self._add_occupations, report)
        if self._options.rdm is not None:
            report.complete &= self._attempt("--rdm", self._write_densities, report)
        if self._options.pt2:
            report.complete &= self._attempt("--pt2", self._add_pt2, report)
        if self._options.extrapolate:
            report.complete &= self._attempt("--extrapolate", self._add_extrapolation, report)
        undisturbed = self._group.all(self._signals.received is None and self._time_left() != 0)
        if self._follows_isym and undisturbed:
            self._attempt("the look at other irreps", self._compare_irreps, report)
        if self._options.plot is not None:
            report.complete &= self._attempt("--plot", self._plot, report)
        return report

    def _read(self) -> Fcidump:
        options = self._options
        limit, _ = effective_limit(self._max_memory)
        room = max(limit - resident_bytes() // MEGABYTE, _LEAST_READING_MB)
        dump = read_fcidump(
            options.file,
            nelec=options.nelec,
            ms2=options.ms2,
            irrep=options.irrep,
            max_memory=room,
            max_time=options.max_time,
        )
        for note in dump.notes:
            self._console.warn(note)
        return dump

    def _new_solver(self, **settings: Any) -> MCDFCI:
        solver = MCDFCI(
            orbsym=self._dump.orbsym,
            max_memory=self._max_memory,
            dense_limit=0,
            comm=self._comm,
            **settings,
        )
        solver.stdout, solver.verbose = self._console.stdout, self._console.verbose
        if self._options.multiplicity is not None:
            states.fix_multiplicity(solver, self._options.multiplicity, self._dump)
        return solver

    def _time_left(self) -> float | None:
        limit = self._options.max_time
        return None if limit is None else max(limit - (time.perf_counter() - self._started), 0.0)

    def _kernel(self, solver: MCDFCI, log: Any, ci0: Checkpoint | None = None) -> None:
        dump = self._dump
        solver.max_time = self._time_left()
        solver.kernel(dump.h1e, dump.eri, dump.norb, dump.nelec, ci0, ecore=dump.ecore, verbose=log)

    def _watch(self, record: Record) -> None:
        self._history.append(record)
        self._console.release()

    def _solve(self) -> Report:
        options, solver, console, dump = self._options, self._solver, self._console, self._dump
        console.note("Solving %s for the %s", options.file, self._target())
        if options.verbose:
            solver.copy().set(callback=None).dump_flags(console)
        try:
            with self._group.together(), self._signals.interruptible():
                checkpoint = starting_checkpoint(
                    options.chkfile, options.resume, console, self._comm
                )
                self._kernel(solver, console, checkpoint)
        except WfnSymmetryError:
            raise self._unreachable_irrep() from None
        except (KeyboardInterrupt, MemoryError) as error:
            if solver.ci is None and not self._history:
                raise
            if solver.ci is None:  # it struck while the solver was putting its result together
                console.warn("the vector was lost in the stop, so only its energy is reported")
                reason = "max_memory" if isinstance(error, MemoryError) else "interrupted"
                last = self._history[-1]
                solver.set(eci=last.energy, error_estimate=last.error_estimate)
                solver.set(stop_reason=reason, history=self._history)
        assert solver.stop_reason is not None
        return Report(
            options.file,
            dump.norb,
            dump.nelec,
            states.is_unrestricted(dump),
            self._target(),
            self._conv_tol,
            solver.stop_reason,
            solver.history[-1],
            list(map(Root, _floats(solver.eci), _floats(solver.error_estimate))),
            console.warnings,
        )

    def _target(self) -> str:
        nroots, multiplicity = self._options.nroots, self._options.multiplicity
        words = "lowest state" if nroots == 1 else f"{nroots} lowest states"
        if self._irrep is not None:
            words += f" of irrep {self._irrep + self._dump.label_base}"
            words += " (the file's ISYM)" if self._follows_isym else ""
        elif self._dump.orbsym is not None:
            words += " of any irrep"
        return words + ("" if multiplicity is None else f" with multiplicity {multiplicity}")

    def _unreachable_irrep(self) -> OptionError:
        number = (self._irrep or 0) + self._dump.label_base
        source = f"ISYM={number}" if self._follows_isym else f"--irrep {number}"
        spin = "" if self._options.multiplicity is None else " and that multiplicity"
        return OptionError(
            f"{source}: no state of {sum(self._dump.nelec)} electrons in these orbitals has that "
            f"irrep{spin}; choose another with --irrep, or give --irrep any"
        )

    def _describe_roots(self, report: Report) -> None:
        solver, dump = self._solver, self._dump
        described = zip(states.leading_parts(solver), states.irreps(solver, dump), strict=True)
        for root, (vector, irrep) in zip(report.roots, described, strict=True):
            root.leading_determinants, root.irrep = states.largest_determinants(vector), irrep
        if (rotation := states.root_vectors(solver)[0].rotation) is not None:
            report.determinant_orbitals, report.rotation = Orbitals.OPTIMISED, rotation.tolist()
        elif dump.real_orbitals is not None:
            report.determinant_orbitals = Orbitals.REAL
        try:
            self._overlap = self._group.from_leader(lambda: states.spin_overlap_of(dump))
            if self._overlap is None:
                self._console.warn(
                    "<S^2> is unknown, and so are the natural occupations: they need the overlap "
                    "of the alpha and beta orbitals, which the file lacks and its integrals do "
                    "not fix"
                )
                return
            squares = states.spin_squares(solver, dump, self._overlap)
        except (KeyboardInterrupt, MemoryError) as error:
            self._console.warn("<S^2> is unknown: %s", _reason(error))
            return
        for root, square in zip(report.roots, squares, strict=True):
            root.spin_square = square

    def _attempt(self, name: str, task: Callable[[Report], None], report: Report) -> bool:
        """Nothing that goes wrong after the solve may cost its result."""
        try:
            with self._group.together(), self._signals.interruptible():
                task(report)
        except (KeyboardInterrupt, MemoryError, OSError, ValueError, RuntimeError) as error:
            self._console.warn("%s is left out: %s", name, _reason(error))
            return False
        return True

    def _add_occupations(self, report: Report) -> None:
        assert self._overlap is not None
        for root, vector in zip(report.roots, states.root_vectors(self._solver), strict=True):
            root.natural_occupations = densities.natural_occupations(
                self._solver, vector, self._dump, self._overlap
            )

    def _write_densities(self, report: Report) -> None:
        densities.write_output(self._options, self._solver, self._dump, report)

    def _add_pt2(self, report: Report) -> None:
        for root, correction in zip(report.roots, _floats(self._solver.pt2()), strict=True):
            root.pt2 = correction

    def _add_extrapolation(self, report: Report) -> None:
        found = self._solver.extrapolate()
        pairs = zip(_floats(found.energy), _floats(found.uncertainty), strict=True)
        for root, pair in zip(report.roots, pairs, strict=True):
            root.extrapolated_energy, root.extrapolation_uncertainty = pair

    def _plot(self, report: Report) -> None:
        if self._group.leads:
            plot_convergence(self._solver, self._options.plot)

    def _compare_irreps(self, report: Report) -> None:
        """Writers put ISYM=1 in a file whether or not the lowest state has that irrep."""
        own = report.roots[0]
        most = max(_PROBE_SHARE * report.last.ndet, _PROBE_DETERMINANTS)
        longest = max(_PROBE_SHARE * report.last.seconds, _PROBE_SECONDS)
        probe = self._new_solver(
            conv_tol=max(10 * own.error_estimate, _PROBE_TOLERANCE),
            threads=self._options.threads,
            callback=lambda record: record.ndet > most or record.seconds > longest,
        )
        self._kernel(probe, logger.QUIET)
        (irrep,) = states.irreps(probe, self._dump)
        error = _floats(probe.error_estimate)[0]
        gap = (own.energy - own.error_estimate) - (probe.eci - error)
        # Degenerate partners in two irreps must not set this off.
        if irrep != own.irrep and gap > (error + own.error_estimate) / 2 + 1e-8:
            self._console.warn(
                f"irrep {irrep} looks lower than the file's ISYM={own.irrep}, by about {gap:.2g}: "
                f"for the lowest state, give --irrep {irrep} or --irrep any"
            )


def _floats(values: Any) -> list[float]:
    return [float(value) for value in np.atleast_1d(values)]


def _reason(error: BaseException) -> str:
    return describe(error) if isinstance(error, Exception) else "the run was interrupted"
