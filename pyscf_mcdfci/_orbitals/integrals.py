"""The integrals of one problem in changing orbitals, and the derivatives by those orbitals."""

from dataclasses import replace

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._runtime.types import Integers, Reals
from .algebra import product, transformed


class RotatingIntegrals:
    """`values` and `density` have the layout that csrc/orbitals/links.hpp gives."""

    def __init__(self, problem: Problem, threads: int) -> None:
        self.given = problem
        self._threads = threads
        self._lower = np.tril_indices(problem.norb)
        self._pairs = pairs = len(self._lower[0])
        self.pair = np.zeros((problem.norb,) * 2, dtype=np.int64)  # the index of each pq
        self.pair[self._lower] = self.pair.T[self._lower] = np.arange(pairs)
        self.values = np.zeros(pairs * (pairs + 2))
        self.density = np.zeros_like(self.values)
        self.table = self._blocks(self.values)[0]
        self.h1e = problem.h1e[0]
        self._rotation: Reals | None = None

    @staticmethod
    def bytes_needed(norb: int) -> float:
        """For the two arrays, and the packed copy that `problem` makes."""
        return 2.5 * 8 * (norb * (norb + 1) / 2) ** 2

    def rotate(self, rotation: Reals, spin_penalty: float = 0.0) -> None:
        """To the orbitals that are the columns of `rotation`, over the given ones."""
        table, exchange, one_body = self._blocks(self.values)
        if rotation is not self._rotation:
            self._rotation = None  # in case of an interrupt
            _core.orbitals.rotate_integrals(
                packed=self.given.eri[0], u=rotation, table=table, threads=self._threads
            )
            h1e = transformed(self.given.h1e[0], rotation)
            self.h1e, self._rotation = (h1e + h1e.T) / 2, rotation
            one_body[:] = self.h1e[self._lower]
        exchange[:] = table.diagonal() - spin_penalty

    def problem(self, rotation: Reals) -> Problem:
        self.rotate(rotation)
        eri = np.concatenate([row[: place + 1] for place, row in enumerate(self.table)])
        return replace(self.given, h1e=(self.h1e,), eri=(eri,))

    def coulomb(self) -> Reals:
        """(pp|qq)."""
        return np.asarray(self.table[np.ix_(self.pair.diagonal(), self.pair.diagonal())])

    def exchange(self) -> Reals:
        """(pq|pq)."""
        return np.asarray(self.table.diagonal()[self.pair])

    def gradient(self, classes: Integers) -> Reals:
        """dE/dK[p, q] = F[p, q] - F[q, p] for the orbitals u exp(K), where E = density . values.

        F is the generalised Fock matrix. This uses `density` up.
        """
        two_body, exchange, one_body = self._blocks(self.density)
        two_body.reshape(-1)[:: self._pairs + 1] += exchange
        fock = _core.orbitals.generalised_fock(
            table=self.table, density=two_body, classes=classes, threads=self._threads
        )
        fock += product(self.h1e, one_body[self.pair] * (1 + np.eye(len(fock))))
        return np.asarray((fock - fock.T) * (classes[:, None] == classes))

    def _blocks(self, array: Reals) -> tuple[Reals, Reals, Reals]:
        rows = array.reshape(-1, self._pairs)
        return rows[:-2], rows[-2], rows[-1]
