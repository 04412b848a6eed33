"""Keeps the whole process under `max_memory`."""

from dataclasses import dataclass

import numpy as np
from pyscf import lib

from .._model.problem import Problem
from .._ranks import Group
from .._types import Integers
from .._vectors.sparse import word_count

MEGABYTE = 1e6  # as in PySCF
# Threads' stacks and work lists, and a first variational set.
_START_BYTES = 24e6
_BYTES_PER_THREAD = 8e6
# A thread's work lists grow whenever it gets more of the work than ever before.
_LIST_GROWTH_PER_THREAD = 3e6
# For each member, while the coordinates of a round are chosen.
_SWEEP_BYTES = 16


def resident_bytes() -> float:
    return float(lib.current_memory()[0]) * MEGABYTE


def require_memory(max_memory: float, needed: float, purpose: str) -> None:
    """Raises unless the process may grow by `needed` bytes."""
    in_use = resident_bytes()
    if in_use + needed > max_memory * MEGABYTE:
        raise MemoryError(
            f"max_memory={max_memory:.0f} MB is too little {purpose}: set it to at least "
            f"{np.ceil((in_use + needed) / MEGABYTE + 2):.0f} MB (the process already uses "
            f"{in_use / MEGABYTE:.0f} MB)"
        )


def _string_bytes(norb: int) -> int:
    return next(size for size in (4, 8, 16, 32) if norb <= 8 * size)


def entry_bytes(norb: int, roots: int) -> int:
    """Of one entry in the table of b."""
    return 2 * _string_bytes(norb) + 4 * (roots + 1)


def start_bytes(problem: Problem, labels: Integers, threads: int) -> float:
    """What the integral tables and an empty engine take."""
    rows, columns = np.tril_indices(problem.norb)
    class_sizes = np.bincount(labels[rows] ^ labels[columns])
    table = 8.0 * np.sum(class_sizes.astype(float) ** 2)
    page = 4096  # a page of the table that holds only zeros is never touched
    tables = sum(min(table, 2 * page * np.count_nonzero(block)) for block in problem.eri)
    singles = 4 * 8.0 * class_sizes[0] * (2 * problem.norb + 1)
    return float(tables + singles + _START_BYTES + _BYTES_PER_THREAD * threads)


@dataclass(frozen=True)
class Allowance:
    """What one round may use."""

    table_bytes: int  # on this rank
    table_entries: float
    growth: int  # of the variational set


class MemoryBudget:
    """Shares the memory between the variational set, which comes first, and the table of b.

    What shapes the steps is the same on all ranks: the tightest one decides.
    """

    def __init__(self, max_memory: float, problem: Problem, group: Group, threads: int) -> None:
        self._group = group
        self._list_growth = _LIST_GROWTH_PER_THREAD * threads
        self.limit = min(max_memory * MEGABYTE, 1e16)
        self._common_limit = group.least(self.limit)
        self.measure_room()
        self._norb = problem.norb
        self._word_bytes = 8 * word_count(problem.norb)
        self._electrons = max(problem.nelec)
        self._density_bytes = min(2 * 8.0 * problem.norb**4, self.room / 8)

    def measure_room(self) -> None:
        """Takes what is in use now as fixed."""
        self.room = self._group.least(max(self.limit - resident_bytes(), 0.0))

    @property
    def list_bytes(self) -> int:
        """For the sorted lists of excitations, which only save time."""
        return int(self.room / 6)

    @property
    def block_bytes(self) -> float:
        """For the matrix elements of one block.

        Block sizes shape the result, so this must not follow small changes in the memory in use.
        """
        share = float(f"{min(self._common_limit, 1e13):.1e}") / 2
        while share > max(self.room, 1e7):
            share /= 2
        return share / 8

    def allow(
        self, size: int, growth: int, roots: int, table_bytes: int, saved_bytes: float
    ) -> Allowance:
        """For this rank's `size` members, when all ranks together ask for `growth`.

        A checkpoint takes `saved_bytes` a member.
        """
        ranks = self._group.size
        member = 6 * _string_bytes(self._norb) + 16 * roots + 34 + 10 * self._electrons
        entry = entry_bytes(self._norb, roots)
        # Members fill the table too, and candidates need room beside them.
        least_table = 2.5 * entry
        margin = 0.02 * self.limit + self.block_bytes + (saved_bytes + _SWEEP_BYTES) * size
        available = table_bytes + self.limit - resident_bytes() - margin - self._list_growth
        fitting = (available - least_table * size) / (member + least_table + saved_bytes)
        # Afterwards the returned vectors and the work on their density matrices have to fit.
        afterwards = (2 * self._word_bytes + 8) * (2 * roots + 1) + 0.75 * (member - 16 * roots)
        kept = (self.room - self._density_bytes - min(25e6, self.room / 3)) / afterwards - size
        most = min(fitting, kept) if min(fitting, kept) > size / 50 else 0
        growth = int(min(growth, ranks * self._group.least(most)))
        available -= growth / ranks * (member + saved_bytes)
        table = max(available, 1.5 * entry * size, 1e5)
        return Allowance(int(table), ranks * self._group.least(table) / entry, growth)
