"""A fixed list of determinants, on which sparse vectors are ordinary columns of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import ao2mo

from .. import _core
from .._model.problem import Problem
from .._model.target import Target
from .._runtime.ranks import ALONE, Group
from .._runtime.settings import Settings
from .._runtime.types import Electrons, Reals, Words
from .._sector.workspace import make_workspace
from .._vectors.expansion import Expansion, merge
from .._vectors.rotation import can_rotate_exactly, in_common_orbitals, moved
from .._vectors.shares import gathered
from .._vectors.sparse import SparseVector, make_sparse, words_of

# `with_singles` excites at least this many leading determinants, and else about doubles the list.
_LEAST_EXCITED = 2000
_DIAGONAL_CHUNK = 1 << 14


@dataclass(frozen=True)
class Support:
    """`determinants` are in the orbitals of `rotation`. Every rank has all of them."""

    norb: int
    nelec: Electrons
    determinants: Words
    rotation: Reals | None

    @classmethod
    def of(cls, vectors: Sequence[Any], norb: int, nelec: Electrons, group: Group) -> "Support":
        """The union of the vectors' determinants, the heaviest first."""
        shares, rotation = in_common_orbitals(vectors, (norb, nelec), group)
        union = merge(shares, norb, nelec, group).gathered()
        order = np.argsort(-np.sum(union.values**2, axis=1), kind="stable")
        return cls(norb, nelec, union.determinants[order], rotation)

    def __len__(self) -> int:
        return len(self.determinants)

    def with_singles(self) -> "Support":
        """Also the single excitations of its leading determinants, which are of every irrep."""
        singles = sum(count * (self.norb - count) for count in self.nelec)
        leading = self.determinants[: max(len(self) // max(singles, 1), _LEAST_EXCITED)]
        # Incommensurate coefficients, so that no image cancels.
        source = make_sparse(leading, np.log(2.0 + np.arange(len(leading))), self.norb, self.nelec)
        parts = [self.vector(np.ones(len(self)))]
        for beta in (False, True):
            matrix = np.ones((self.norb, self.norb))
            images, values = _core.apply_one_body(
                self.norb, words_of(source), matrix, to_beta=beta, from_beta=beta
            )
            parts.append(make_sparse(images, values[:, 0], self.norb, self.nelec))
        return replace(self, determinants=merge(parts, self.norb, self.nelec, ALONE).determinants)

    def column(self, ci: Any, group: Group) -> Reals:
        """The part of a user's vector that lies on these determinants, of shape (n, 1)."""
        space = self.norb, self.nelec
        (share,), rotation = in_common_orbitals([ci], space, group)
        share = moved(share, space, rotation, self.rotation, group, can_rotate_exactly(*space))
        both = merge(
            [self.vector(np.ones(len(self))), gathered(share, *space, group)], *space, ALONE
        )
        return np.array(both.values[: len(self), 1:])

    def vector(self, column: Any) -> SparseVector:
        """Without the rotation."""
        return make_sparse(self.determinants, np.ravel(column), self.norb, self.nelec)

    def product(self, problem: Problem, column: Reals, settings: Settings) -> Reals:
        """H c on these determinants. The integrals are the caller's, and need no symmetry."""
        values = np.reshape(column, (-1, 1))
        if (norm := float(np.linalg.norm(values))) == 0:
            return np.zeros_like(column)
        labels = np.zeros(self.norb, dtype=np.int64)
        work = make_workspace(self._in_own_orbitals(problem), Target(), settings, labels=labels)
        start = Expansion(self.norb, self.nelec, 0, self.determinants, values / norm)
        _, stored, products = work.engine(start).store(most=len(self), with_products=True)
        assert products is not None
        scale = np.sum(stored * values) / np.sum(stored**2)  # the engine may change the sign
        return np.asarray(scale * products + work.constant * values).reshape(np.shape(column))

    def diagonal(self, problem: Problem) -> Reals:
        """<D|H|D> = n.h + (n.J.n - a.K.a - b.K.b) / 2, for the occupations n = a + b."""
        own = self._in_own_orbitals(problem)
        eri = ao2mo.restore(1, own.eri[0], self.norb)
        coulomb, exchange = np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)
        diagonal = np.empty(len(self))
        for start in range(0, len(self), _DIAGONAL_CHUNK):
            part = self.determinants[start : start + _DIAGONAL_CHUNK].view(np.uint8)
            spins = np.unpackbits(part, axis=2, count=self.norb, bitorder="little").astype(float)
            both = spins.sum(axis=1)
            two_body = np.sum(both @ coulomb * both, 1) - np.sum(spins @ exchange * spins, (1, 2))
            diagonal[start : start + len(part)] = both @ np.diag(own.h1e[0]) + two_body / 2
        return diagonal

    def _in_own_orbitals(self, problem: Problem) -> Problem:
        return problem if self.rotation is None else problem.rotated(self.rotation)
