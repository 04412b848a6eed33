"""Prepares those of PySCF's methods for sparse vectors that do algebra on `ci` themselves.

They never ask the solver, so the object that calls it gets a subclass, in which those methods run
on columns (see columns.py). With a dense `ci` the subclass changes nothing.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.mcscf import addons, mc1step, ucasci

from .._vectors.sparse import is_sparse
from .columns import Columns, holds_sparse
from .intent import called_by_newton, calling_active_spaces, pyscf_frames
from .vector_methods import VectorMethods


def prepare_callers_for_sparse() -> None:
    """For the start of a solve whose result will be sparse."""
    if called_by_newton():
        raise NotImplementedError(
            "newton() needs a dense CI vector, and this one would be sparse: use plain CASSCF, or "
            "raise the solver's dense_limit if the full space fits in memory"
        )
    for caller in calling_active_spaces():
        # PySCF's mcpdft is slow to import, so its objects are told by their methods.
        if hasattr(caller, "make_lpdft_ham_"):
            _extend(caller, _SparseLinearised)
        if hasattr(caller, "diabatize"):
            _extend(caller, _SparseMultiState)
        if isinstance(caller, ucasci.UCASBase):
            _extend(caller, _SparseUnrestricted)
        averaged = isinstance(caller, addons.StateAverageMCSCFSolver)
        if isinstance(caller, mc1step.CASSCF) and (averaged or hasattr(caller, "otfnal")):
            _extend(caller, _WithSparseResponse)
    _prepare_running_gradients()


def _extend(caller: Any, mixin: type) -> None:
    if not isinstance(caller, mixin):
        lib.set_class(caller, (mixin, type(caller)))


def _prepare_running_gradients() -> None:
    if (module := sys.modules.get("pyscf.grad.sacasscf")) is not None:
        for frame in pyscf_frames():
            if isinstance(caller := frame.f_locals.get("self"), module.Gradients):
                _extend(caller, _SparseResponse)


class _OnColumns:
    """A method of PySCF's, run on columns. `restore` turns those in its result back to vectors."""

    def __init__(self, restore: Callable[[Columns, Any], Any] = lambda _, result: result) -> None:
        self._restore = restore

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, mc: Any, owner: type | None = None) -> Any:
        if mc is None:
            return self
        inherited = getattr(super(self._owner, mc), self._name)

        def method(*args: Any, **kwargs: Any) -> Any:
            given = inspect.signature(inherited).bind(*args, **kwargs).arguments
            ci = given.get("ci", given.get("ci_mcscf"))
            ci = mc.ci if ci is None else ci
            if not holds_sparse(ci):
                return inherited(*args, **kwargs)
            columns = Columns(mc, ci)
            with columns.in_place():
                return self._restore(columns, _call(inherited, columns, args, kwargs))

        return method


def _call(method: Any, columns: Columns, args: Any, kwargs: dict[str, Any]) -> Any:
    named = {name: columns.converted(value) for name, value in kwargs.items()}
    return method(*map(columns.converted, args), **named)


class _SparseLinearised:
    """L-PDFT."""

    __name_mixin__ = "Sparse"

    make_lpdft_ham_ = _OnColumns()
    _get_ci_adiabats = _OnColumns(Columns.vectors)


class _SparseMultiState:
    """XMS-PDFT and CMS-PDFT."""

    __name_mixin__ = "Sparse"
    ci: Any

    diabatize = _OnColumns(lambda columns, result: (result[0], columns.vectors(result[1])))
    diabatizer = _OnColumns()
    get_ci_adiabats = _OnColumns(Columns.vectors)
    get_ci_basis = _OnColumns(Columns.vectors)
    make_heff_mcscf = _OnColumns()
    _log_adiabats = _OnColumns()

    def _eig_si(self, matrix: Any) -> Any:
        """PySCF insists that the states' energies are the eigenvalues of H among them, to 1e-9.

        Truncated states are eigenvectors there only if no spin penalty acted, so these are taken.
        """
        energies, vectors = super()._eig_si(matrix)  # type: ignore[misc]
        if matrix is getattr(self, "heff_mcscf", None) and holds_sparse(self.ci):
            self.e_mcscf = energies
        return energies, vectors


class _SparseUnrestricted:
    """UCASCI and UCASSCF, which unlike the others can be pickled."""

    __name_mixin__ = "Sparse"

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = lib.view(self, lib.drop_class(type(self), _SparseUnrestricted))
        return plain.__reduce_ex__(1)  # later protocols insist on the object's own class

    def spin_square(self: Any, fcivec: Any = None, mo_coeff: Any = None, ovlp: Any = None) -> Any:
        """<S^2> of the core plus that of the active electrons, and 2S + 1, as PySCF has them."""
        ci = self.ci if fcivec is None else fcivec
        if not holds_sparse(ci):
            return addons.spin_square(self, mo_coeff, fcivec, ovlp)
        spins = list(zip(self.mo_coeff if mo_coeff is None else mo_coeff, self.ncore, strict=True))
        ovlp = self._scf.get_ovlp() if ovlp is None else ovlp
        actives = [orbitals[:, ncore : ncore + self.ncas] for orbitals, ncore in spins]
        squares = [
            VectorMethods.spin_square(self.fcisolver, state, self.ncas, self.nelecas, actives, ovlp)
            for state in ([ci] if is_sparse(ci) else ci)
        ]
        core = self._scf.spin_square([orbitals[:, :ncore] for orbitals, ncore in spins], ovlp)[0]
        total = core + (squares[0][0] if is_sparse(ci) else np.array(squares)[:, 0])
        return total, 2 * np.sqrt(total + 0.25)


class _WithSparseResponse:
    """A CASSCF whose gradients solve response equations."""

    __name_mixin__ = "Response"

    def uniq_var_indices(self, *args: Any, **kwargs: Any) -> Any:
        """Every such gradient calls this while it is made, in whichever way the user makes it."""
        _prepare_running_gradients()
        return super().uniq_var_indices(*args, **kwargs)  # type: ignore[misc]


class _SparseResponse:
    """The gradient of one state, or a non-adiabatic coupling."""

    __name_mixin__ = "Sparse"
    base: Any
    state: Any
    nci: int
    nlag: int

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        inherited = super().kernel  # type: ignore[misc]
        state = args[0] if args else kwargs.get("state")
        state = self.state if state is None else state
        ci = self.base.ci if kwargs.get("ci") is None else kwargs["ci"]
        if state is None or not holds_sparse(ci):
            return inherited(*args, **kwargs)
        # A coupling between two irreps makes each state respond in another irrep than its own.
        columns = Columns(self.base, ci, singles=np.ndim(state) > 0)
        lengths = columns.lengths
        sizes = {"na_states": lengths, "nb_states": [1] * len(lengths), "nci": sum(lengths)}
        nlag = self.nlag - self.nci + sum(lengths)
        with columns.in_place(), lib.temporary_env(self, nlag=nlag, **sizes):
            return _call(inherited, columns, args, kwargs)
