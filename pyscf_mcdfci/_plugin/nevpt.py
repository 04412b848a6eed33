"""`make_rdm123`, and the hook through which PySCF's NEVPT2 takes a solver's own intermediates.

PySCF passes the hook no integrals, so they are read from the function that calls it. Nothing is
kept on the solver: any solver object can serve any vector.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from .._corrections.nevpt import four_operator_terms
from .._corrections.nevpt_intruders import commutator_error
from .._properties.many_body import ManyBodyDensities, tensor_bytes, undo_three_body_order
from .._properties.rdm import undo_normal_order
from .._runtime.fractions import showing_fraction
from .._runtime.memory import require_memory
from .._runtime.types import Reals
from .._vectors.sparse import as_sparse, is_sparse, rotation_of, with_rotation, without_rotation
from .intent import pyscf_frames
from .vector_methods import VectorMethods

# The most arrays of norb^6 numbers that are held at once, by us or by PySCF.
_TENSORS_OF_RDM = 2
_TENSORS_OF_NEVPT = 6
# The slices that `contract` works on, of norb^5 numbers.
_SLICES = 6


def _locals_of(*functions: str) -> dict[str, Any] | None:
    """Of the innermost of these functions of PySCF's NEVPT2 that is running."""
    for frame in pyscf_frames():
        if frame.f_globals["__name__"] == "pyscf.mrpt.nevpt2" and frame.f_code.co_name in functions:
            return frame.f_locals
    return None


def _running_nevpt() -> Any:
    return (_locals_of("kernel") or {}).get("self")


def _shortest_form(fcivec: Any) -> Any:
    """See `_carried_for_nevpt`, which a calculation that is `canonicalized` never calls."""
    nevpt = _running_nevpt()
    short = None if nevpt is None or nevpt.canonicalized else getattr(nevpt, "_short_ci", None)
    return fcivec if short is None else short


class NevptMethods(VectorMethods):
    def make_rdm123(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> tuple[Reals, Reals, Reals]:
        """The spin-traced dm1 and dm2, and dm3[p,q,r,s,t,u] = <p+ r+ t+ u s q>.

        With `reorder=False`, dm2 is <p+ q r+ s> and dm3 is <p+ q r+ s t+ u>.
        """
        with self._many_body(fcivec, norb, nelec) as densities:
            needed = _TENSORS_OF_RDM * tensor_bytes(norb) + densities.working_bytes(3)
            require_memory(self._memory_limit(), needed, "for the three-body density matrix")
        return self._up_to_three_body(fcivec, norb, nelec, reorder, self._logger())

    def _make_dm123(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        """<E>, <E E> and <E E E>, with which NEVPT2 starts."""
        from .nevpt_arrays import Guard, GuardedArray  # PySCF's mrpt is slow to import

        if (nevpt := _running_nevpt()) is None:
            return self.make_rdm123(fcivec, norb, nelec, reorder=False)
        if nevpt.compressed_mps:
            raise NotImplementedError("compress_approx is for DMRG: call NEVPT(mc).kernel()")
        fcivec = _shortest_form(fcivec)
        self._require_nevpt_memory(nevpt, fcivec)
        log = self._log_of(nevpt)
        guard = Guard(log)
        matrices = self._up_to_three_body(fcivec, norb, nelec, False, log)
        return tuple(GuardedArray.of(matrix, guard) for matrix in matrices)

    def nevpt_intermediate(self, name: str, norb: int, nelec: Any, fcivec: Any) -> Reals:
        """The matrix "A16" or "A22" of Angeli, Cimiraglia and Malrieu (2002)."""
        from pyscf.mrpt import nevpt2

        from .nevpt_arrays import GuardedArray

        caller = _locals_of("Sr", "Si")
        if caller is None or name not in ("A16", "A22"):
            raise ValueError(
                f"nevpt_intermediate({name!r}) gives A16 and A22 to PySCF's NEVPT2, which has the "
                "integrals: call mrpt.NEVPT(mc).kernel()"
            )
        nevpt, h1e, h2e, dms = (caller[key] for key in ("mc", "h1e", "h2e", "dms"))
        dm1, dm2, dm3 = (GuardedArray.of(dms[key], None) for key in "123")
        if (guard := getattr(dms["3"], "guard", None)) is not None and name == "A16":
            couplings = np.delete(
                caller["eris"]["ppaa"][:, nevpt.ncore : nevpt.ncore + norb],
                slice(nevpt.ncore, nevpt.ncore + norb),
                axis=0,
            )
            guard.error = commutator_error(nevpt2.make_a12(h1e, h2e, dm1, dm2, dm3), couplings)
        # Both matrices need the same two terms. They wait in PySCF's dictionary for the second.
        if (terms := dms.pop("f3", None)) is None:
            eri = np.ascontiguousarray(h2e.transpose(0, 2, 1, 3))
            with (
                self._many_body(_shortest_form(fcivec), norb, nelec) as densities,
                showing_fraction(self._log_of(nevpt), "four-body terms of NEVPT2") as report,
            ):
                four_body = densities.contracted_four_body(eri, report)
            terms = four_operator_terms(four_body, eri, *map(np.asarray, (dm1, dm2, dm3)))
        if name == "A16":
            dms["f3"] = terms
        given = {"2": dm2, "3": dm3, "f3ca": terms[0], "f3ac": terms[1]}
        make = nevpt2.make_a16 if name == "A16" else nevpt2.make_a22
        return GuardedArray.of(make(h1e, h2e, given, None, norb, nelec), guard)

    def _carried_for_nevpt(self, fcivec: Any, norb: int, nelec: Any, u: Any) -> Any:
        """A sparse vector in the natural orbitals `u` that NEVPT2 asks for, or else None.

        Only its rotation changes, so nothing is lost. A dense vector must stay dense, and fills up
        when it is rotated, so its sparse form is left with the calculation.
        """
        if (nevpt := _running_nevpt()) is None:
            return None
        self._require_nevpt_memory(nevpt, fcivec)
        own = rotation_of(fcivec)
        rotation = np.array(u).T @ (np.eye(norb) if own is None else own)
        if is_sparse(fcivec):
            nevpt._short_ci = None
            return with_rotation(without_rotation(fcivec), rotation)
        nevpt._short_ci = with_rotation(as_sparse(fcivec, *self._space(norb, nelec)), rotation)
        return None

    def _require_nevpt_memory(self, nevpt: Any, fcivec: Any) -> None:
        """The limit is NEVPT2's own, unless the solver was given one."""
        norb, nmo = nevpt.ncas, nevpt.mo_coeff.shape[1]
        core_virtual = nevpt.ncore * (nmo - nevpt.ncore - norb)
        integrals = 8.0 * (3 * (nmo * norb) ** 2 + nmo * norb * core_virtual)
        size = tensor_bytes(norb)
        needed = (_TENSORS_OF_NEVPT + _SLICES / norb) * size
        with self._many_body(fcivec, norb, nevpt.nelecas) as densities:
            needed = max(needed, 2 * size + densities.working_bytes(4))
            with lib.temporary_env(self, _granted_memory=float(nevpt.max_memory)):
                limit = self._memory_limit()
            require_memory(limit, needed + integrals, f"for NEVPT2 with {norb} active orbitals")

    def _log_of(self, nevpt: Any) -> Any:
        return self._logger(logger.new_logger(nevpt, nevpt.verbose))

    @contextlib.contextmanager
    def _many_body(self, fcivec: Any, norb: int, nelec: Any) -> Iterator[ManyBodyDensities]:
        with self._reading([fcivec], norb, nelec) as ((share,), group, rotation):
            space = self._space(norb, nelec)
            yield ManyBodyDensities(share, space, rotation, self._threads(), group)

    def _up_to_three_body(
        self, fcivec: Any, norb: int, nelec: Any, reorder: bool, log: Any
    ) -> tuple[Reals, Reals, Reals]:
        dm1, dm2 = self._spin_traced([fcivec], norb, nelec, True)
        with (
            self._many_body(fcivec, norb, nelec) as densities,
            showing_fraction(log, "three-body density matrix") as report,
        ):
            dm3 = densities.three_body(report)
        if not reorder:
            undo_three_body_order(dm1, dm2, dm3)
            undo_normal_order(dm1, dm2)
        return dm1, dm2, dm3
