"""Finds the perturbers of NEVPT2 whose denominators cannot be trusted.

A perturber V|0> of squared norm N adds -N / (gap + h / N) to the energy, where the gap comes from
the orbital energies and h = <V+ [H, V]>. That is <V+ (H - E) V> only if |0> is an eigenvector. For
a truncated one h has a small error, which h / N magnifies where N is small, until the denominator
may pass through zero: a false intruder (Guo, Sivalingam and Neese, 2021).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.types import Reals

# In hartree. True denominators are excitation energies out of the active space, and far larger.
LEAST_DENOMINATOR = 0.05
# The asymmetry shows the error of single elements, and h sums many of them.
_ERROR_MARGIN = 3.0


def commutator_error(commutators: Reals, couplings: Reals) -> float:
    """About the largest error in any h.

    commutators[p,q,a,b] = <E_qp [H, E_ab]> is symmetric in its two pairs for an eigenvector.
    `couplings` holds the integrals (xp|qr) that make V, with the inactive orbital x first.
    """
    asymmetry = np.abs(commutators - commutators.transpose(2, 3, 0, 1)).max()
    return float(_ERROR_MARGIN * asymmetry * np.sum(couplings**2, axis=(1, 2, 3)).max(initial=0))


@dataclass(frozen=True)
class Intruders:
    """Masks over the perturbers of one class whose denominators are too small, or negative."""

    false: Any  # the truncation can account for it
    true: Any  # the exact state has it too, as an excited one may
    denominators: Reals


def find_intruders(norms: Reals, h: Reals, gaps: Reals, error: float, zero: float) -> Intruders:
    """`error` is that of h. Perturbers whose norms are below `zero` do not count."""
    present = np.abs(norms) > zero
    denominators = gaps + h / np.where(present, norms, 1)
    low = present & (denominators < LEAST_DENOMINATOR)
    explained = norms * (LEAST_DENOMINATOR - denominators) < error
    return Intruders(low & explained, low & ~explained, denominators)
