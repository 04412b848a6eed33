"""Turns the solver's options, and the memory that mcscf grants, into the settings of a solve."""

import math
from dataclasses import replace
from typing import Any

from pyscf import lib

from .._model.problem import Problem, space_shape
from .._runtime.checks import check_number
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.ranks import group_of
from .._runtime.settings import Orbitals, Settings, default_tolerance
from .options import read_orbitals
from .result import Result
from .vector_methods import VectorMethods


class Configuration(VectorMethods):
    # Solvers that release 0.1.0 pickled lack these.
    orbitals: Any = "given"
    fixed_space = False
    _memory_given: bool | None = None

    @property
    def max_memory(self) -> Any:
        return vars(self)["max_memory"]

    @max_memory.setter
    def max_memory(self, megabytes: Any) -> None:
        self.__dict__.update(max_memory=megabytes, _memory_given=True)

    def _asked_memory(self) -> float:
        check_number("max_memory", self.max_memory)
        default = lib.param.MAX_MEMORY if self.mol is None else self.mol.max_memory
        given = self.max_memory != default if self._memory_given is None else self._memory_given
        # mcscf passes its own budget on. That holds unless the user gave the solver one.
        return (
            self._granted_memory if self._granted_memory and not given else float(self.max_memory)
        )

    def _take_grant(self, memory: Any) -> None:
        """`memory` is what PySCF grants on top of that in use, in MB."""
        if memory is not None:
            check_number("max_memory", memory)
            memory += resident_bytes() / MEGABYTE
        self._granted_memory = memory or 0.0

    def _settings(self, problem: Problem, tol: Any) -> Settings:
        size = math.prod(space_shape(problem.norb, problem.nelec))
        return Settings(
            next((x for x in (tol, self.conv_tol) if x is not None), default_tolerance(size)),
            self._threads(),
            self._memory_limit(),
            self.scheme,
            self.block_size,
            self.tau,
            self.step_tol,
            self.max_steps,
            self.max_time,
            self.callback,
            group_of(self.comm),
            group_of(self.comm).from_leader(lambda: read_orbitals(self.orbitals, problem)),
            bool(self.fixed_space),
        )

    def _plain_settings(self, result: Result) -> Settings:
        """For work on a finished result."""
        settings = self._settings(result.problem, result.conv_tol).automatic()
        return replace(settings, callback=None, orbitals=Orbitals.GIVEN, fixed_space=False)
