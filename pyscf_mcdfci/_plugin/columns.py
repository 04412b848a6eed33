"""Lets PySCF's vector algebra run on sparse vectors, as columns over their own determinants.

Multi-state MC-PDFT and the response equations of gradients add vectors, take their inner products
and apply operators. On a fixed list of determinants all of that is ordinary algebra, given a solver
that knows the list. Matrix elements between the states are then exact, and a response is that of
the truncated states.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.fci import direct_spin1
from pyscf.mcscf import addons, casci

from .._corrections.support import Support
from .._model.problem import check_electrons, make_problem
from .._runtime.memory import require_memory
from .._runtime.settings import Settings
from .._runtime.types import Electrons, Reals
from .._vectors.shares import as_share, own_share
from .._vectors.sparse import is_sparse, with_rotation
from .vector_methods import VectorMethods

# These pass the solver by, and call pyscf.fci.direct_spin1 themselves.
_DIRECT_CALLERS = (
    "pyscf.mcpdft.lpdft", "pyscf.mcpdft.mspdft", "pyscf.mcpdft.xmspdft", "pyscf.grad.mspdft",
    "pyscf.nac.sacasscf", "pyscf.nac.mspdft",
)  # fmt: skip
_REDIRECTING = threading.RLock()
# About as many columns as PySCF's conjugate gradients hold for each state.
_COLUMNS_PER_STATE = 24


def holds_sparse(ci: Any) -> bool:
    """Whether it is a sparse vector, or a list of them."""
    return any(map(is_sparse, ci)) if isinstance(ci, list | tuple) else is_sparse(ci)


def _reads(name: str, count: int) -> Any:
    """The method of the real solver, whose first `count` arguments are vectors."""

    def method(self: "_ColumnSolver", *args: Any, **kwargs: Any) -> Any:
        norb, nelec = args[count : count + 2]
        support = self.support(norb, nelec)
        vectors = [
            ci if is_sparse(ci) else with_rotation(support.vector(ci), support.rotation)
            for ci in args[:count]
        ]
        rest = args[count + 2 :]
        return getattr(self.reader, name)(*vectors, norb, support.nelec, *rest, **kwargs)

    return method


class _ColumnSolver(direct_spin1.FCIBase):  # type: ignore[misc]
    """PySCF's solver interface, without `kernel`, for columns over `supports`."""

    gen_linkstr = None

    def __init__(self, solver: Any, supports: dict[Electrons, Support]) -> None:
        super().__init__(solver.mol)
        self.nroots, self.spin, self.orbsym = solver.nroots, solver.spin, solver.orbsym
        self.charge = getattr(solver, "charge", None)
        self.supports = supports
        self.reader = VectorMethods(solver.mol)
        self.reader.threads, self.reader.max_memory = solver._threads(), solver._memory_limit()

    def support(self, norb: int, nelec: Any) -> Support:
        return self.supports[check_electrons(nelec, self.spin, norb)]

    make_rdm1 = _reads("make_rdm1", 1)
    make_rdm1s = _reads("make_rdm1s", 1)
    make_rdm12 = _reads("make_rdm12", 1)
    make_rdm12s = _reads("make_rdm12s", 1)
    spin_square = _reads("spin_square", 1)
    trans_rdm1 = _reads("trans_rdm1", 2)
    trans_rdm1s = _reads("trans_rdm1s", 2)
    trans_rdm12 = _reads("trans_rdm12", 2)

    def transform_ci_for_orbital_rotation(self, column: Any, norb: int, nelec: Any, u: Any) -> Any:
        """A sparse vector with a rotation. MC-PDFT's gradients only ask for its densities."""
        support = self.support(norb, nelec)
        rotation = u.T if support.rotation is None else u.T @ support.rotation
        return with_rotation(support.vector(column), np.array(rotation))

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any, *args: Any) -> Reals:
        support = self.support(norb, nelec)
        return support.diagonal(make_problem(h1e, eri, norb, support.nelec))

    def contract_1e(self, h1e: Any, column: Any, norb: int, nelec: Any, **kwargs: Any) -> Reals:
        return self._product(h1e, np.zeros((norb,) * 4), column, norb, nelec)

    def contract_2e(self, eri: Any, column: Any, norb: int, nelec: Any, **kwargs: Any) -> Reals:
        """sum eri[p,q,r,s] E_pq E_rs on a column."""
        full = ao2mo.restore(1, eri, norb)
        return self._product(np.einsum("pqqs->ps", full), 2 * full, column, norb, nelec)

    def _product(self, h1e: Any, eri: Any, column: Any, norb: int, nelec: Any) -> Reals:
        support = self.support(norb, nelec)
        settings = Settings(1e-12, self.reader.threads, self.reader.max_memory)
        return support.product(make_problem(h1e, eri, norb, support.nelec), column, settings)


class _Redirection:
    """Stands for pyscf.fci.direct_spin1, and is still that module to any other thread."""

    def __init__(self, solver: _ColumnSolver) -> None:
        self._solver, self._thread = solver, threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        ours = threading.get_ident() == self._thread and name in vars(_ColumnSolver)
        return getattr(self._solver if ours else direct_spin1, name)


class Columns:
    """For the states `ci` of a CASSCF object. `singles` is that of `Support.with_singles`."""

    def __init__(self, mc: Any, ci: Any, singles: bool = False) -> None:
        self._mc, solver = mc, mc.fcisolver
        states = [ci] if is_sparse(ci) and ci.ndim == 2 else list(ci)
        self._members = getattr(solver, "fcisolvers", [solver])
        self._group = self._members[0]._group_for(states)
        self._electrons: list[Electrons] = []
        for member in self._members:
            nelec = mc.nelecas if member is solver else solver._get_nelec(member, mc.nelecas)
            self._electrons += [member._space(mc.ncas, nelec)[1]] * member.nroots
        self._supports = {}
        with self._group.together():
            for nelec in dict.fromkeys(self._electrons):
                alike = [c for c, own in zip(states, self._electrons, strict=False) if own == nelec]
                support = Support.of(alike, mc.ncas, nelec, self._group)
                self._supports[nelec] = support.with_singles() if singles else support
            needed = 8.0 * _COLUMNS_PER_STATE * sum(self.lengths)
            require_memory(self._members[0]._memory_limit(), needed, "for the states' algebra")

    @property
    def lengths(self) -> list[int]:
        """Of each state's column."""
        return [len(self._supports[nelec]) for nelec in self._electrons]

    def converted(self, value: Any) -> Any:
        """Sparse states as columns, and anything else as it is."""
        if not holds_sparse(value):
            return value
        if is_sparse(value) and value.ndim == 2:
            return self.converted([value])[0]
        with self._group.together():
            pairs = zip(self._electrons, value, strict=False)
            return [self._supports[nelec].column(ci, self._group) for nelec, ci in pairs]

    def vectors(self, columns: Sequence[Reals]) -> list[Any]:
        """The states for the user, of one length as PySCF's chkfile needs."""
        group, norb = self._group, self._mc.ncas
        states = []
        # LAPACK need not choose the same signs on all ranks.
        for nelec, column in zip(self._electrons, group.from_leader(lambda: columns), strict=True):
            support = self._supports[nelec]
            share = own_share(support.vector(column), norb, nelec, group)
            states.append(with_rotation(as_share(share, group), support.rotation))
        length = max(map(len, states))
        return [_padded(state, length) for state in states]

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        """In this block the CASSCF object has columns as its `ci`, and a solver for them."""
        mc = self._mc
        redirection = _Redirection(_ColumnSolver(self._members[0], self._supports))
        with _REDIRECTING, contextlib.ExitStack() as stack:
            stack.enter_context(
                lib.temporary_env(mc, ci=self.converted(mc.ci), fcisolver=self._solver())
            )
            for module in filter(None, map(sys.modules.get, _DIRECT_CALLERS)):
                stack.enter_context(lib.temporary_env(module, direct_spin1=redirection))
            yield

    def _solver(self) -> Any:
        """With PySCF's wrappers for state averages, as the real one has them."""
        mc, real = self._mc, self._mc.fcisolver
        members = [_ColumnSolver(member, self._supports) for member in self._members]
        if not isinstance(real, addons.StateAverageFCISolver):
            return members[0]
        carrier = casci.CASCI(mc._scf, mc.ncas, mc.nelecas, mc.ncore)
        carrier.fcisolver = members[0]
        if hasattr(real, "fcisolvers"):
            solver = addons.state_average_mix(carrier, members, real.weights).fcisolver
        else:
            solver = addons.state_average(carrier, real.weights).fcisolver
        solver.e_states, solver.orbsym = real.e_states, real.orbsym
        return solver


def _padded(vector: Any, length: int) -> Any:
    padding = np.zeros((length - len(vector), 1), vector.dtype)
    return np.concatenate([np.asarray(vector), padding]).view(type(vector))
