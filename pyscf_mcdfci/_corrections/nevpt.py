"""The terms of strongly contracted NEVPT2 that hold four excitation operators.

E_pq is spin-traced, and integrals are in chemists' order. Indices run over the active orbitals.
"""

from typing import Any

import numpy as np
from pyscf.fci import rdm

from .._runtime.types import Reals


def contract(subscripts: str, *operands: Any) -> Any:
    """numpy.einsum through BLAS. It makes no whole copy of an operand with six indices."""
    inputs, arrow, output = subscripts.partition("->")
    names = inputs.split(",")
    large = next((name for name in names if len(name) == 6), "")
    if len(names) == 1 or not arrow or not (sliced := [i for i in large if i in output]):
        return np.einsum(subscripts, *operands, optimize=len(names) > 1)
    index = sliced[0]
    extents = {
        letter: extent
        for name, operand in zip(names, operands, strict=True)
        for letter, extent in zip(name, operand.shape, strict=True)
    }
    result = np.empty([extents[letter] for letter in output])
    for value, part in enumerate(np.moveaxis(result, output.index(index), 0)[:, None]):
        slices = [
            operand[tuple(value if letter == index else slice(None) for letter in name)]
            for name, operand in zip(names, operands, strict=True)
        ]
        part[0] = np.einsum(subscripts.replace(index, ""), *slices, optimize=True)
    return result


def four_operator_terms(
    four_body: Reals, eri: Reals, dm1: Reals, dm2: Reals, dm3: Reals
) -> tuple[Reals, Reals]:
    """PySCF's two arrays, each of shape (norb,) * 6,

        f3ca[p,a,q,b,r,c] = sum_ijk (ci|jk) <E_pa E_qb E_ri E_jk>,
        f3ac[p,a,q,b,r,c] = sum_ijk (ri|jk) <E_pa E_qb E_ic E_jk>.

    `four_body` is the normal-ordered part of f3ca, and is overwritten. The rest follows from Wick's
    theorem. dm2 and dm3 are <E E> and <E E E>, which are not normal-ordered.
    """
    _, two, three = rdm.reorder_dm123(dm1, dm2, dm3, inplace=False)
    f3ca, f3ac = four_body, four_body.transpose(1, 0, 3, 2, 5, 4).copy()
    orbitals = range(len(dm1))

    # With W_rc = sum (ci|jk) r+ j+ k i, these make f3ca <E_pa E_qb W_rc>. The contractions of a
    # with W are computed, and those of b follow by exchanging the pairs.
    with_r = contract("cijk,piqbjk->pqbc", eri, three)
    with_r_and_j = with_r + contract("cibk,piqk->pqbc", eri, two)
    for r in orbitals:
        f3ca[:, r, :, :, r] += with_r_and_j
        f3ca[:, :, :, r, r] += with_r_and_j.transpose(1, 2, 0, 3)
    _add_for_both_pairs(f3ca, contract("ciak,pkqbri->paqbrc", eri, three))
    single = with_r.transpose(1, 2, 0, 3) + contract("cibk,ripk->pbrc", eri, two)
    for r in orbitals:
        single[:, r, r] += np.einsum("cijk,pijk->pc", eri, two)
    for q in orbitals:
        f3ca[:, q, q] += single

    # These make f3ac <E_pa E_qb W_cr^+>.
    _add_for_both_pairs(f3ac, contract("raki,pcqbki->paqbrc", eri, three))
    _add_for_both_pairs(f3ac, contract("rjai,piqbjc->paqbrc", eri, three))
    _add_for_both_pairs(f3ac, contract("rabi,pcqi->paqbrc", eri, two))
    single = contract("rjki,pbjcki->pbrc", eri, three)
    single += contract("rbki,pcki->pbrc", eri, two) + contract("rjbi,jcpi->pbrc", eri, two)
    for q in orbitals:
        f3ac[:, q, q] += single

    # The last two operators are not normal-ordered between themselves.
    del three
    f3ca += contract("ck,paqbrk->paqbrc", np.einsum("ciik->ck", eri), dm3)
    f3ac += contract("rick,paqbik->paqbrc", eri, dm3)
    return f3ca, f3ac


def _add_for_both_pairs(total: Reals, term: Reals) -> None:
    total += term
    total += term.transpose(2, 3, 0, 1, 4, 5)
