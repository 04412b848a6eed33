"""MCDFCI: PySCF's FCI solver interface over the descent."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyscf import gto, scf
from pyscf.fci import FCIvector
from pyscf.lib import logger

from .._files.checkpoint import Checkpoint, check_destination, saver
from .._model.problem import Problem, make_problem
from .._model.target import in_orbitals, replaces_spin
from .._orbitals.natural import natural_orbitals
from .._runtime.checks import check_number
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, effective_limit, resident_bytes
from .._runtime.progress import Record
from .._runtime.ranks import group_of
from .._states.outright import is_tiny
from .._vectors.dense import rotated_array
from .._vectors.sparse import checked_dense, is_sparse, rotation_of
from .analysis import AnalysisMethods
from .callers import prepare_callers_for_sparse
from .findings import Findings
from .intent import (
    ScannerLabels,
    called_by_casscf,
    integrals_come_from_casci,
    is_same_molecule,
)
from .lockstep import keep_callers_in_step
from .meanfield import active_integrals, with_rotated_actives
from .natorb import in_new_orbitals, relabelled
from .operators import OperatorMethods
from .options import OPTIONS, checked_rotation
from .origins import mark_origin
from .pacing import macro_iteration, micro_iteration
from .pickles import packed_state, unpacked_state
from .request import Request, listed_guesses, make_request, resolve_irrep, telling_part

# The MB that mcscf grants to `kernel` however small its own max_memory is.
_LEAST_GRANT = 400
_NO_ECORE = (
    "MCDFCI(mf).kernel got integrals but no ecore, and adds no constant, where fci.FCI(mf) adds "
    "the nuclear repulsion: pass ecore=mf.energy_nuc() for that, or ecore=0"
)


class MCDFCI(ScannerLabels, Findings, OperatorMethods, AnalysisMethods):
    """Full configuration interaction by multi-coordinate descent, as a PySCF `fcisolver`.

    >>> mc.fcisolver = MCDFCI(mol)
    >>> MCDFCI(mf, conv_tol=1e-4).run().e_tot
    >>> e, ci = MCDFCI().kernel(h1e, eri, norb, nelec, ecore=0.0)

    `mol` is a molecule, or a mean field whose orbitals (or `mo`) `kernel()` then uses. Every option
    is also an attribute; docs/options.md describes them and the results.
    """

    mol: Any
    _any_irrep = False  # for scans, which want the lowest states where PySCF would take an irrep

    _keys: ClassVar[set[str]] = {
        *OPTIONS, "mo_coeff", "error_estimate", "stop_reason", "ndet", "history",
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
        orbitals: Any = "given",
        fixed_space: bool = False,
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
        self._memory_given = False
        if max_memory is not None:
            self.max_memory = max_memory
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
        self.orbitals = orbitals
        self.fixed_space = fixed_space
        self.mo_coeff: Any = None
        self._forget()

    def __copy__(self) -> "MCDFCI":
        """Whole, unlike a pickle, which cannot hold a communicator, a callback or a log file."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return packed_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unpacked_state(state), stdout=sys.stdout)

    def set(self, *args: Any, **kwargs: Any) -> Any:
        """Sets attributes, as PySCF's objects do. A mistyped name raises."""
        if unknown := [name for name in kwargs if not hasattr(self, name)]:
            raise TypeError(f"MCDFCI has no option {unknown[0]!r}; it has {', '.join(OPTIONS)}")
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
        for name in OPTIONS:
            if (value := getattr(self, name)) is not None:
                log.info("%s = %s", name, "a rotation" if np.ndim(value) == 2 else value)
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
                self.mo_coeff = None
                if ecore is None and self._scf is not None:
                    warnings.warn(_NO_ECORE, stacklevel=2)
            self._serves_casci = self._scf is None and integrals_come_from_casci(eri)
            del h1e, eri
            self._take_grant(kwargs.get("max_memory"))
            context = Context(self._settings(problem, tol), log, started=started)
            conv_tol = context.settings.conv_tol
            if context.settings.max_memory < self._asked_memory():
                log.warn("%s", effective_limit(self._asked_memory())[1])
            request = self._request(problem, ci0, nroots, orbsym, wfnsym)
            if not request.dense:
                prepare_callers_for_sparse()
            if self.natural_orbitals:
                request = self._in_natural_orbitals(request, context)
            context.save = self._saver(request, log)
            self._warn_of_spin(request, log)
            self.converged = False

            def solve() -> None:
                result = macro_iteration(request, self._last, context)
                context.uninterrupted(lambda: self._publish(result, conv_tol, log))

            # Holding signals back once costs a tiny solve less than doing so at each of its stages.
            brief = is_tiny(problem) and group.size == 1 and not context.settings.prescribed
            context.uninterrupted(solve) if brief else solve()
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
        mark_origin(result)
        return result.energy, result.ci

    def transform_ci_for_orbital_rotation(self, fcivec: Any, norb: int, nelec: Any, u: Any) -> Any:
        """The vector in the orbitals that are the columns of `u`.

        A dense vector is rotated, and one with a `rotation` gets another. A sparse one without
        keeps its determinants in the caller's orbitals if the last `kernel` call returned it: it is
        rotated where the space allows, and solved for again where not. Any other gets a `rotation`.
        """
        if (carried := self._carried_for_nevpt(fcivec, norb, nelec, u)) is not None:
            return carried
        space = self._space(norb, nelec)
        group = group_of(self.comm)
        if not is_sparse(fcivec):
            matrix = group.from_leader(lambda: np.array(u, dtype=float))
            dense = checked_dense(fcivec, *space)
            return rotated_array(dense, *space, matrix, self._threads()).view(FCIvector)
        with group.together():
            rotation = group.from_leader(lambda: checked_rotation(u, space[0], "u"))
            last = self._last
            root = None if last is None else last.root_of(fcivec, group)
            if last is None or root is None or rotation_of(fcivec) is not None:
                return relabelled(fcivec, space, rotation, group)
            if not last.problem.restricted:
                raise NotImplementedError(
                    "a sparse vector can be rotated only in restricted orbitals: solve again in "
                    "the new orbitals, or raise dense_limit"
                )
            if self._rotated is None or not np.array_equal(self._rotated[0], rotation):
                settings = replace(self._plain_settings(last), scheme=self.scheme)
                vectors = in_new_orbitals(last, rotation, Context(settings, self._logger()))
                self._rotated = (rotation, vectors)
            return self._rotated[1][root]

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
        with self._reading(listed_guesses(fcivec, *space)[:1], *space) as (shares, group, rotation):
            guesses = telling_part(shares, rotation, *space, group)
        labels = None if orbsym is None else np.asarray(orbsym)
        return resolve_irrep(self, *space, labels, wfnsym, guesses)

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
        if not is_same_molecule(self.mol, mf.mol):
            raise ValueError(
                "the solver's mol is no longer that of its mean field, whose orbitals it would "
                "use: run an SCF for the new molecule, and make a new MCDFCI(mf)"
            )

        check_number("max_memory", self.max_memory)
        if self.max_time is not None:
            check_number("max_time", self.max_time, zero_allowed=True)

        def transform() -> tuple[Problem, Any, Any]:
            active = active_integrals(
                mf,
                self._mo,
                self.frozen,
                max_memory=effective_limit(self.max_memory)[0],
                max_time=self.max_time,
            )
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

    def _warn_of_spin(self, request: Request, log: Any) -> None:
        spin = request.target.spin
        if spin is not None and replaces_spin(spin, self.ss_value) and not request.in_casscf:
            log.warn(
                "MCDFCI: fix_spin_ got ss=%g, a spin that %s electrons cannot have. It solves for "
                "the lowest that they can, S = %g. Note that ss is S(S + 1), which is then %g.",
                *(self.ss_value, request.problem.nelec, spin.spin, spin.square),
            )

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
        )
        in_casscf = group_of(self.comm).any(request.earlier is not None and called_by_casscf())
        return replace(request, in_casscf=True, densities=self._densities) if in_casscf else request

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
