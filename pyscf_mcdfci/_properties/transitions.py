"""Matrix elements between vectors with different numbers of alpha and beta electrons."""

from typing import Any

import numpy as np

from .._core import manybody
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Reals
from .._vectors.rotation import can_rotate_exactly, in_common_orbitals, moved
from .._vectors.shares import gathered
from .._vectors.sparse import different_rotations, same_rotation, words_of


def transition_amplitudes(
    bra: Any,
    ket: Any,
    norb: int,
    nelec_bra: Electrons,
    nelec_ket: Electrons,
    threads: int,
    group: Group,
) -> Reals:
    """[q] = <bra| q |ket> if the bra has an electron fewer, and else [p,q] = <bra| p+ q |ket>.

    q has the spin of which the bra has fewer, and p the other. They are the caller's orbitals.
    """
    (left,), bra_rotation = in_common_orbitals([bra], (norb, nelec_bra), group)
    (right,), rotation = in_common_orbitals([ket], (norb, nelec_ket), group)
    if not same_rotation(bra_rotation, rotation):
        if not can_rotate_exactly(norb, nelec_bra):
            raise different_rotations()
        left = moved(left, (norb, nelec_bra), bra_rotation, rotation, group)
    flip = sum(nelec_bra) == sum(nelec_ket)
    own = manybody.transition_amplitudes(
        norb,
        words_of(gathered(left, norb, nelec_bra, group)),
        words_of(right),
        from_beta=nelec_bra[1] < nelec_ket[1],
        flip=flip,
        threads=threads,
    )
    amplitudes = group.sum(own).reshape((norb, norb) if flip else norb)
    if rotation is None:
        return amplitudes
    return np.asarray(rotation @ amplitudes @ rotation.T if flip else rotation @ amplitudes)
