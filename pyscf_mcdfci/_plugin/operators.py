"""The solver's methods for operators that act on a vector, or lead to another space."""

from typing import Any

from pyscf.fci import direct_spin1

from .._properties.transitions import transition_amplitudes
from .._runtime.types import Electrons, Reals
from .._vectors.sparse import is_sparse, needs_dense
from .nevpt import NevptMethods


def _dense_only(name: str, position: int) -> Any:
    """PySCF's own method, which must not be given a sparse vector at `position`."""
    inherited = getattr(direct_spin1.FCIBase, name)

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        if is_sparse(args[position] if len(args) > position else kwargs.get("fcivec")):
            raise needs_dense(name)
        return inherited(self, *args, **kwargs)

    method.__name__, method.__doc__ = name, f"PySCF's {name}, for the dense form only."
    return method


class OperatorMethods(NevptMethods):
    contract_1e = _dense_only("contract_1e", 1)
    contract_2e = _dense_only("contract_2e", 1)
    contract_ss = _dense_only("contract_ss", 0)
    make_rdm123s = _dense_only("make_rdm123s", 0)
    make_rdm1234 = _dense_only("make_rdm1234", 0)
    make_rdm1234s = _dense_only("make_rdm1234s", 0)

    def dyson(self, bra: Any, ket: Any, norb: int, nelec_bra: Any, nelec_ket: Any) -> Reals:
        """<bra| a_p |ket> for each orbital p, in the spin of which the bra has an electron fewer.

        The squares add up to the pole strength. For attachment, the anion is the ket.
        """
        fewer, more = (self._space(norb, nelec)[1] for nelec in (nelec_bra, nelec_ket))
        if (more[0] - fewer[0], more[1] - fewer[1]) not in ((1, 0), (0, 1)):
            raise ValueError(
                f"the bra has {fewer} electrons and the ket {more}: dyson needs a bra with one "
                "alpha or one beta electron fewer. For attachment, pass the anion as the ket"
            )
        return self._between(bra, ket, norb, fewer, more)

    def spin_flip_rdm1(self, bra: Any, ket: Any, norb: int, nelec_ket: Any) -> Reals:
        """[p,q] = <bra| p_alpha+ q_beta |ket>. The bra has one more alpha, and one beta fewer."""
        alpha, beta = self._space(norb, nelec_ket)[1]
        if alpha == norb or beta == 0:
            raise ValueError(
                f"with {(alpha, beta)} electrons in {norb} orbitals, no beta electron of the ket "
                "can become alpha: pass the vector of lower Ms as the ket"
            )
        return self._between(bra, ket, norb, (alpha + 1, beta - 1), (alpha, beta))

    def _between(
        self, bra: Any, ket: Any, norb: int, nelec_bra: Electrons, nelec_ket: Electrons
    ) -> Reals:
        group = self._group_for([bra, ket])
        with group.together():
            threads = self._threads()
            return transition_amplitudes(bra, ket, norb, nelec_bra, nelec_ket, threads, group)
