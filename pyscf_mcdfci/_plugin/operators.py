"""The solver's methods for operators beyond the two-body density matrix."""

from typing import Any

from pyscf.fci import direct_spin1, rdm

from .._vectors.sparse import is_sparse, needs_dense
from .vector_methods import VectorMethods


def _dense_only(name: str, position: int) -> Any:
    """PySCF's own method, which must not be given a sparse vector at `position`."""
    inherited = getattr(direct_spin1.FCIBase, name)

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if is_sparse(args[position] if len(args) > position else kwargs.get("fcivec")):
            raise needs_dense(name)
        return inherited(self, *args, **kwargs)

    method.__name__, method.__doc__ = name, f"PySCF's {name}, for the dense form only."
    return method


class OperatorMethods(VectorMethods):
    _sparse_result = False

    contract_1e = _dense_only("contract_1e", 1)
    contract_2e = _dense_only("contract_2e", 1)
    contract_ss = _dense_only("contract_ss", 0)
    make_rdm123 = _dense_only("make_rdm123", 0)
    make_rdm123s = _dense_only("make_rdm123s", 0)
    make_rdm1234 = _dense_only("make_rdm1234", 0)
    make_rdm1234s = _dense_only("make_rdm1234s", 0)

    @property
    def nevpt_intermediate(self) -> bool:
        """True sends NEVPT2 to `_make_dm123`, the one place to refuse a sparse vector."""
        return self._sparse_result

    def _make_dm123(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        if is_sparse(fcivec):
            raise needs_dense("NEVPT2")
        self._sparse_result = False  # the user has converted it: NEVPT2 goes on in its usual way
        return rdm.make_dm123("FCI3pdm_kern_sf", fcivec, fcivec, norb, nelec)
