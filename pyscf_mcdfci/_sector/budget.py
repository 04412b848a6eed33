"""Shares `max_memory` among the parts of a descent."""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.ranks import Group
from .._runtime.types import Integers

# Threads' stacks and work lists, and a first variational set.
_START_BYTES = 24e6
_BYTES_PER_THREAD = 8e6
# A thread's work lists grow whenever it gets more of the work than ever before.
_LIST_GROWTH_PER_THREAD = 3e6
# For each member, while the coordinates of a round are chosen.
SWEEP_BYTES = 16
# Shares of the room: the sorted excitations only save time, and the caller's density matrices
# must not crowd out the vector that they are of.
_LIST_SHARE = 1 / 6
_DENSITY_SHARE = 1 / 8
_BLOCK_SHARE = 1 / 8
# Of the limit, for what Python allocates between two readings of the memory in use.
_RESERVE = 0.02
# Table entries for each member: members fill the table too, and candidates need room beside them.
ENTRIES_PER_MEMBER = 2.5
_LEAST_ENTRIES_PER_MEMBER = 1.5
_LEAST_TABLE_BYTES = 1e5
# Density matrices rebuild this share of the set's usual index, or what its strings call for, with
# some slack. They need work lists of their own, too.
_DENSITY_INDEX_SHARE, _DENSITY_INDEX_SLACK = 0.75, 1.2
_DENSITY_WORK_BYTES = 25e6
# A set that can grow by less than this share counts as full, or it would creep on for ever.
_LEAST_GROWTH = 1 / 50
# Blocks: beyond the largest, the line search leaves the cache. A column costs as much as this
# many links besides its own.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 32768
_COLUMN_LINKS = 30
# What each further root adds to a column: the block solve's vectors, three for each root with their
# images, and copies of c and b.
_COLUMN_BYTES_PER_ROOT = 150
# And to the reserve: samples, and the set-up of the sectors that are yet to come.
_RESERVE_PER_ROOT = 4e5


def start_bytes(problem: Problem, labels: Integers, threads: int) -> float:
    """What the integral tables and an empty engine take."""
    tables = _core.hamiltonian_bytes(
        labels=labels.tolist(), nonzeros=[int(np.count_nonzero(block)) for block in problem.eri]
    )
    return tables + _START_BYTES + _BYTES_PER_THREAD * threads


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
        self._problem = problem
        self._list_growth = _LIST_GROWTH_PER_THREAD * threads
        self.limit = min(max_memory * MEGABYTE, 1e16)  # finite, since it becomes an integer
        self._common_limit = group.least(self.limit)
        self.measure_room()
        self._density_bytes = min(2 * 8.0 * problem.norb**4, _DENSITY_SHARE * self.room)
        self._link_bytes = self.costs(1).link

    def measure_room(self) -> None:
        """Takes what is in use now as fixed."""
        self.room = self._group.least(max(self.limit - resident_bytes(), 0.0))

    def costs(self, roots: int) -> _core.MemoryCosts:
        problem = self._problem
        return _core.memory_costs(norb=problem.norb, electrons=max(problem.nelec), roots=roots)

    @property
    def list_bytes(self) -> int:
        """For the sorted lists of excitations."""
        return int(_LIST_SHARE * self.room)

    @property
    def block_bytes(self) -> float:
        """For the matrix elements of one block.

        Block sizes shape the result, so this must not follow small changes in the memory in use:
        it is the limit, to two digits, halved until it fits the room.
        """
        share = float(f"{min(self._common_limit, 1e13):.1e}") / 2
        while share > max(self.room, 1e7):
            share /= 2
        return _BLOCK_SHARE * share

    def largest_block(self, links_per_column: float, roots: int = 1) -> int:
        column = self._link_bytes * (links_per_column + _COLUMN_LINKS)
        fitting = self.block_bytes / (column + _COLUMN_BYTES_PER_ROOT * (roots - 1))
        return int(max(_SMALLEST_BLOCK, min(_LARGEST_BLOCK, fitting)))

    def allow(self, status: _core.EngineStatus, growth: int, *, saves: bool) -> Allowance:
        """For this rank's members, when all ranks together ask for `growth`."""
        size, roots, table_bytes = status.own_size, len(status.energies), status.own_table_bytes
        ranks, costs = self._group.size, self.costs(roots)
        saved = saves * (costs.stored_determinant + 2 * 8 * roots)  # a checkpoint holds c and H c
        least_table = ENTRIES_PER_MEMBER * costs.table_entry
        reserve = _RESERVE * self.limit + self.block_bytes + (saved + SWEEP_BYTES) * size
        reserve += _RESERVE_PER_ROOT * (roots - 1)
        available = table_bytes + self.limit - resident_bytes() - reserve - self._list_growth
        fitting = (available - least_table * size) / (costs.member + least_table + saved)
        # Afterwards each root's unfolded vector, one folded copy and their index have to fit.
        afterwards = (costs.stored_determinant + 8) * (2 * roots + 1)
        afterwards += self._density_index_bytes(status.own_strings / max(size, 1))
        later_room = self.room - self._density_bytes - min(_DENSITY_WORK_BYTES, self.room / 3)
        most = min(fitting, later_room / afterwards - size)
        most = most if most > _LEAST_GROWTH * size else 0
        growth = int(min(growth, ranks * self._group.least(most)))
        available -= growth / ranks * (costs.member + saved)
        table = max(
            available, _LEAST_ENTRIES_PER_MEMBER * costs.table_entry * size, _LEAST_TABLE_BYTES
        )
        return Allowance(int(table), ranks * self._group.least(table) / costs.table_entry, growth)

    def _density_index_bytes(self, strings_per_member: float) -> int:
        """For each member. With many electrons most of it is for the strings, which grow rarer."""
        problem = self._problem
        costs = _core.reading_costs(norb=problem.norb, electrons=max(problem.nelec))
        counted = costs.member + strings_per_member * (costs.string + costs.string_family)
        usual = _DENSITY_INDEX_SHARE * self.costs(1).member_index
        return int(min(_DENSITY_INDEX_SLACK * counted, usual))
