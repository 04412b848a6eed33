"""MCDFCI: PySCF's FCI solver interface over the descent."""

import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyscf import gto, lib, scf
from pyscf.fci import FCIvector, addons
from pyscf.lib import logger

from .._corrections.extrapolation import Extrapolation, extrapolate
from .._corrections.second_order import second_order
from .._files.checkpoint import Checkpoint, check_destination, saver
from .._model.problem import Problem, make_problem, space_shape
from .._model.target import in_orbitals
from .._orbitals.natural import natural_orbitals
from .._runtime.checks import check_number
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.progress import Record
from .._runtime.ranks import Group, group_of
from .._runtime.settings import Settings, default_tolerance
from .._runtime.stops import Stop
from .._runtime.types import Reals, per_root
from .._sector.workspace import Workspace, make_workspace
from .._vectors.shares import own_share
from .._vectors.sparse import SparseVector, is_sparse
from .analysis import AnalysisMethods
from .answer import answer
from .intent import ScannerLabels, integrals_come_from_casci
from .lockstep import keep_callers_in_step
from .meanfield import active_integrals, with_rotated_actives
from .operators import OperatorMethods
from .pacing import macro_iteration, micro_iteration
from .pickles import packed_state, unpacked_state
from .request import Request, listed_guesses, make_request, resolve_irrep, telling_part
from .result import Result

_OPTIONS = (
    "conv_tol", "max_memory", "nroots", "spin", "wfnsym", "orbsym", "chkfile", "threads",
    "max_time", "max_steps", "callback", "scheme", "block_size", "tau", "step_tol", "dense_limit",
    "comm", "frozen", "natural_orbitals",
)  # fmt: skip
# The MB that mcscf grants to `kernel` however small its own max_memory is.
_LEAST_GRANT = 400


class MCDFCI(ScannerLabels, OperatorMethods, AnalysisMethods):
    """Full configuration interaction by multi-coordinate descent, as a PySCF `fcisolver`.

    >>> mc.fcisolver = MCDFCI(mol)
    >>> MCDFCI(mf, conv_tol=1e-4).run().e_tot
    >>> e, ci = MCDFCI().kernel(h1e, eri, norb, nelec, ecore=0.0)

    `mol` is a molecule, or a mean field whose orbitals (or `mo`) `kernel()` then uses. Every option
    is also an attribute; docs/options.md describes them and the results.
    """

    mol: Any
    _latest: Result | None  # also of approx_kernel, unlike _last
    _rotated: tuple[Reals, Result] | None

    _keys: ClassVar[set[str]] = {
        *_OPTIONS, "mo_coeff", "error_estimate", "stop_reason", "ndet", "history",
    }  # fmt: skip

    def __init__(
        self,
        mol: Any = None,
        mo: Any = None,
        *,
        conv_tol: float | None = None,
        max_memory: float | None = None,
        nroots: int = 1,
        spin: int | None = None,
        wfnsym: str | int | None = None,
        orbsym: Any = None,
        chkfile: str | os.PathLike[str] | None = None,
        threads: int | None = None,
        max_time: float | None = None,
        max_steps: int | None = None,
        callback: Callable[[Record], object] | None = None,
        scheme: str = "tuned",
        block_size: int | None = None,
        tau: float | None = None,
        step_tol: float | None = None,
        dense_limit: float = 16_000_000,
        comm: Any = None,
        frozen: Any = None,
        natural_orbitals: bool = False,
        verbose: int | None = None,
    ) -> None:
        self._scf = mol if isinstance(mol, scf.hf.SCF) else None
        mol = mol if self._scf is None else self._scf.mol
        if mol is not None and not isinstance(mol, gto.MoleBase):
            raise TypeError(f"MCDFCI takes a molecule or a mean field, not {type(mol).__name__}")
        if self._scf is None and mo is not None and mol is not None:
            self._scf = scf.RHF(mol)
        if self._scf is None and frozen is not None:
            raise ValueError(f"frozen={frozen!r} needs orbitals to freeze: pass a mean field")
        super().__init__(mol)
        self._mo = mo
        self.conv_tol = conv_tol
        self.max_memory: float = self.max_memory if max_memory is None else max_memory
        self.verbose: int = self.verbose if verbose is None else verbose
        self.nroots = nroots
        self.spin = spin
        self.wfnsym = wfnsym
        self.orbsym = orbsym
        self.chkfile = chkfile
        self.threads = threads
        self.max_time = max_time
        self.max_steps = max_steps
        self.callback = callback
        self.scheme = scheme
        self.block_size = block_size
        self.tau = tau
        self.step_tol = step_tol
        self.dense_limit = dense_limit
        self.comm = comm
        self.frozen = frozen
        self.natural_orbitals = natural_orbitals
        self.mo_coeff: Any = None
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return packed_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unpacked_state(state), stdout=sys.stdout)

    def set(self, *args: Any, **kwargs: Any) -> Any:
        """Sets attributes, as PySCF's objects do. A mistyped name raises."""
        if unknown := [name for name in kwargs if not hasattr(self, name)]:
            raise TypeError(f"MCDFCI has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
        return super().set(*args, **kwargs)

    __call__ = set

    def reset(self, mol: Any = None) -> "MCDFCI":
        """Drops the results, and takes another molecule if one is given."""
        self.mol = self.mol if mol is None else mol
        self._forget()
        return self

    def dump_flags(self, verbose: Any = None) -> "MCDFCI":
        log = self._logger(verbose)
        log.info("******** %s ********", self.__class__)
        for name in _OPTIONS:
            if getattr(self, name) is not None:
                log.info("%s = %s", name, getattr(self, name))
        return self

    def kernel(
        self,
        h1e: Any = None,
        eri: Any = None,
        norb: Any = None,
        nelec: Any = None,
        ci0: Any = None,
        tol: float | None = None,
        lindep: Any = None,
        max_cycle: Any = None,
        max_space: Any = None,
        nroots: int | None = None,
        davidson_only: Any = None,
        pspace_size: Any = None,
        orbsym: Any = None,
        wfnsym: Any = None,
        ecore: Any = None,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Returns (energy, ci), or for several roots an ascending array and a list.

        The arguments are PySCF's; those that steer its Davidson solver have no effect. Without
        integrals, it solves the molecule of the mean field that the solver was made from.
        """
        started = time.perf_counter()
        group = group_of(self.comm)
        log = self._logger(kwargs.get("verbose"))
        if self.verbose >= logger.WARN and group.leads:
            self.check_sanity()
        with group.together():
            if group.size > 1:
                keep_callers_in_step()
            if self._takes_mean_field(h1e, eri):
                problem, orbsym = self._mean_field_problem(nelec, ecore, orbsym)
            else:
                problem = self._given_problem(h1e, eri, norb, nelec, ecore)
            self._serves_casci = self._scf is None and integrals_come_from_casci(eri)
            del h1e, eri
            self._take_grant(kwargs.get("max_memory"))
            context = Context(self._settings(problem, tol), log, started=started)
            conv_tol = context.settings.conv_tol
            request = self._request(problem, ci0, nroots, orbsym, wfnsym)
            if self.natural_orbitals:
                request = self._in_natural_orbitals(request, context)
            context.save = self._saver(request, log)
            result = macro_iteration(request, self._last, context)
            self._publish(result, conv_tol)
            result.report(log)
            context.raise_interruption()
        return self.eci, self.ci

    def approx_kernel(
        self,
        h1e: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        tol: float | None = None,
        nroots: int | None = None,
        orbsym: Any = None,
        wfnsym: Any = None,
        ecore: float = 0.0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Follows `ci0` to a loose tolerance, for CASSCF's micro iterations.

        It is silent, writes no checkpoint and leaves the solver's results as they are.
        """
        started = time.perf_counter()
        if (memory := kwargs.get("max_memory")) is not None:  # here it is the total
            memory = max(memory - resident_bytes() / MEGABYTE, _LEAST_GRANT)
        group = group_of(self.comm)
        with group.together():
            problem = self._given_problem(h1e, eri, norb, nelec, ecore)
            self._take_grant(memory)
            settings = replace(self._settings(problem, None), callback=None)
            context = Context(settings, started=started)
            request = self._request(problem, ci0, nroots, orbsym, wfnsym)
            result = micro_iteration(request, group.from_leader(lambda: tol), context)
            context.raise_interruption()
        self._latest = result
        return result.energy, result.ci

    def transform_ci_for_orbital_rotation(self, fcivec: Any, norb: int, nelec: Any, u: Any) -> Any:
        """The vector in the orbitals that are the columns of `u`.

        A sparse vector does not stay sparse under a rotation. Its state is solved for again in the
        new orbitals instead, which works only for a vector that the last `kernel` call returned.
        """
        space = self._space(norb, nelec)
        group = group_of(self.comm)
        rotation = group.from_leader(lambda: np.array(u, dtype=float))
        if not is_sparse(fcivec):
            return addons.transform_ci_for_orbital_rotation(fcivec, *space, rotation).view(
                FCIvector
            )
        with group.together():
            return self._solved_again(own_share(fcivec, *space, group), rotation, group)

    def _solved_again(self, vector: SparseVector, rotation: Reals, group: Group) -> Any:
        last = self._last
        root = None if last is None else last.root_of(vector, group)
        if last is None or root is None or not last.problem.restricted:
            raise NotImplementedError(
                "a sparse vector can be rotated only if this solver's last kernel call returned "
                "it, in restricted orbitals: solve again in the new orbitals, or raise dense_limit"
            )
        if self._rotated is None or not np.array_equal(self._rotated[0], rotation):
            log = self._logger()
            settings = replace(self._settings(last.problem, last.conv_tol), callback=None)
            context = Context(settings, log)
            question = in_orbitals(last.problem, last.target, rotation, group)
            rotated = answer(Request(*question, dense=False), context)
            context.raise_interruption()
            rotated.warn(log)
            self._rotated = (rotation, rotated)
        return self._rotated[1].vectors[root]

    def guess_wfnsym(
        self,
        norb: int,
        nelec: Any,
        fcivec: Any = None,
        orbsym: Any = None,
        wfnsym: Any = None,
        **kwargs: Any,
    ) -> int | None:
        """The id of the irrep that `kernel` would take; from a vector, modulo 10."""
        space = self._space(norb, nelec)
        orbsym = self._orbsym() if orbsym is None else orbsym
        fcivec = fcivec.ci if isinstance(fcivec, Checkpoint) else fcivec
        with self._reading(listed_guesses(fcivec, *space)[:1], *space) as (shares, group):
            guesses = telling_part(shares, *space, group)
        labels = None if orbsym is None else np.asarray(orbsym)
        return resolve_irrep(self, *space, labels, wfnsym, guesses)

    def pt2(self) -> float | Reals:
        """The Epstein-Nesbet correction to the last result, from the determinants that it lacks."""
        result, group = self._finished("pt2"), group_of(self.comm)
        with group.together():
            return per_root(second_order(self._workspace(result), result.states(group)))

    def extrapolate(self) -> Extrapolation:
        """An estimate of the exact energy, with attributes `energy` and `uncertainty`."""
        result, group = self._finished("extrapolate"), group_of(self.comm)
        with group.together():
            return extrapolate(self._workspace(result), result.states(group))

    def _logger(self, verbose: Any = None) -> Any:
        if group_of(self.comm).leads:
            return logger.new_logger(self, verbose)
        return logger.Logger(self.stdout, logger.QUIET)

    def _takes_mean_field(self, h1e: Any, eri: Any) -> bool:
        if h1e is None and eri is None and self._scf is not None:
            return True
        if self.natural_orbitals:
            raise ValueError(
                "natural_orbitals=True needs MCDFCI(mf).run(): a caller that passes integrals "
                "expects the vector in its own orbitals"
            )
        if h1e is None or eri is None:
            raise ValueError(
                "kernel needs h1e, eri, norb and nelec, unless the solver was made as MCDFCI(mf)"
            )
        return False

    def _given_problem(self, h1e: Any, eri: Any, norb: Any, nelec: Any, ecore: Any) -> Problem:
        return group_of(self.comm).from_leader(
            lambda: make_problem(h1e, eri, norb, nelec, 0.0 if ecore is None else ecore, self.spin)
        )

    def _mean_field_problem(self, nelec: Any, ecore: Any, orbsym: Any) -> tuple[Problem, Any]:
        """Also returns the orbitals' irreps, and sets `mo_coeff`."""
        mf: Any = self._scf

        def transform() -> tuple[Problem, Any, Any]:
            active = active_integrals(mf, self._mo, self.frozen)
            problem = make_problem(
                active.h1e,
                active.eri,
                active.norb,
                active.nelec if nelec is None else nelec,
                active.ecore if ecore is None else ecore,
                self.spin,
            )
            labels = next((x for x in (orbsym, self._orbsym()) if x is not None), active.orbsym)
            return problem, labels, mf.mo_coeff if self._mo is None else self._mo

        problem, labels, self.mo_coeff = group_of(self.comm).from_leader(transform)
        return problem, labels

    def _finished(self, method: str) -> Result:
        if self._last is None:
            raise RuntimeError(f"{method}() needs a result: call kernel() or run() first")
        return self._last

    def _forget(self) -> None:
        self.converged = False
        self.eci: Any = None
        self.ci: Any = None
        self.error_estimate: float | Reals | None = None
        self.stop_reason: str | None = None
        self.ndet: int | None = None
        self.history: list[Record] = []
        self._last: Result | None = None
        self._latest = None
        self._rotated = None
        self._densities = None
        self._granted_memory = 0.0
        self._sparse_result = False

    def _publish(self, result: Result, conv_tol: float) -> None:
        self.norb, self.nelec = result.problem.norb, result.problem.nelec
        self.eci, self.ci = result.energy, result.ci
        self._sparse_result = is_sparse(result.vectors[0])
        self.error_estimate = per_root(result.errors)
        self.stop_reason = result.stop.value
        self.converged = result.stop is Stop.CONVERGED and result.conv_tol <= conv_tol
        self.ndet = result.history[-1].ndet
        self.history = result.history
        self._last, self._latest, self._rotated = result, result, None

    def _memory_limit(self) -> float:
        check_number("max_memory", self.max_memory)
        default = lib.param.MAX_MEMORY if self.mol is None else self.mol.max_memory
        # mcscf passes its own budget on. That holds unless the user gave the solver one.
        if self._granted_memory and self.max_memory == default:
            return self._granted_memory
        return float(self.max_memory)

    def _settings(self, problem: Problem, tol: Any) -> Settings:
        size = math.prod(space_shape(problem.norb, problem.nelec))
        return Settings(
            next((x for x in (tol, self.conv_tol) if x is not None), default_tolerance(size)),
            self._threads(),
            self._memory_limit(),
            self.scheme,
            self.block_size,
            self.tau,
            self.step_tol,
            self.max_steps,
            self.max_time,
            self.callback,
            group_of(self.comm),
        )

    def _take_grant(self, memory: Any) -> None:
        """`memory` is what PySCF grants on top of that in use, in MB."""
        if memory is not None:
            check_number("max_memory", memory)
            memory += resident_bytes() / MEGABYTE
        self._granted_memory = memory or 0.0

    def _request(
        self, problem: Problem, ci0: Any, nroots: Any, orbsym: Any, wfnsym: Any
    ) -> Request:
        request = make_request(
            self,
            problem,
            group_of(self.comm),
            ci0,
            self.nroots if nroots is None else nroots,
            self._orbsym() if orbsym is None else orbsym,
            self.wfnsym if wfnsym is None else wfnsym,
            self._latest,
        )
        return replace(request, densities=self._densities)

    def _saver(self, request: Request, log: Any) -> Callable[[Any], None] | None:
        group = group_of(self.comm)
        path = group.from_leader(
            lambda: None if self.chkfile is None else check_destination(self.chkfile)
        )
        return None if path is None else saver(path, request.problem, request.target, group, log)

    def _in_natural_orbitals(self, request: Request, context: Context) -> Request:
        """Also moves `mo_coeff` to them."""
        if not request.problem.restricted:
            raise NotImplementedError(
                "natural_orbitals needs a restricted mean field: use RHF or ROHF"
            )
        if request.given or request.checkpoint is not None:
            raise ValueError(
                "natural_orbitals makes new orbitals, which ci0 is not in: to go on from an "
                "earlier run, use MCDFCI(mf, earlier.mo_coeff) without natural_orbitals"
            )
        rotation = natural_orbitals(request.problem, request.target, context)
        self.mo_coeff = with_rotated_actives(self.mo_coeff, self.frozen, rotation)
        question = in_orbitals(request.problem, request.target, rotation, context.group)
        return Request(*question, request.dense)

    def _workspace(self, result: Result) -> Workspace:
        settings = replace(
            self._settings(result.problem, result.conv_tol).automatic(), callback=None
        )
        return make_workspace(result.problem, result.target, settings)
