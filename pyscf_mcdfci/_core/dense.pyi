"""The dense solver; csrc/dense/ documents it."""

from collections.abc import Sequence

from .._runtime.ranks import Group
from .._runtime.types import Electrons, Integers, Reals, Words

MOST_ORBITALS: int

def instruction_sets() -> list[str]: ...
def is_whole(*, size: int, roots: int) -> bool: ...
def vectors_held(*, roots: int) -> int: ...
def array_densities(
    *,
    norb: int,
    electrons: Electrons,
    vectors: Sequence[Reals],
    two_body_blocks: int,
    instructions: str,
    threads: int,
) -> tuple[Reals, Reals]: ...
def listed_densities(
    *,
    norb: int,
    electrons: Electrons,
    determinants: Words,
    values: Reals,
    parity: int,
    two_body_blocks: int,
    instructions: str,
    threads: int,
) -> tuple[Reals, Reals]: ...
def as_array(
    *, norb: int, electrons: Electrons, determinants: Words, values: Reals, parity: int, column: int
) -> Reals: ...
def as_listing(*, norb: int, electrons: Electrons, vector: Reals) -> tuple[Words, Reals]: ...
def rotated(
    *,
    norb: int,
    electrons: Electrons,
    vector: Reals,
    matrices: Sequence[Reals],
    instructions: str,
    threads: int,
) -> Reals: ...

class Operators:
    def __init__(
        self,
        *,
        one_body: Sequence[Reals],
        two_body: Sequence[Reals],
        labels: Integers,
        electrons: Electrons,
        spin_penalty: float,
        instructions: str,
        batch_entries: int,
    ) -> None: ...

class Solver:
    def __init__(
        self,
        operators: Operators,
        *,
        label: int,
        parity: int,
        roots: int,
        determinants: Words | None,
        values: Reals | None,
        trusted: int,
        threads: int,
        group: Group,
    ) -> None: ...
    @property
    def whole(self) -> bool: ...
    def sizes(self) -> tuple[int, int]: ...
    def work(self) -> float: ...
    def status(self) -> tuple[list[float], list[float], list[float]]: ...
    def resize(self, *, roots: int) -> None: ...
    def step(self, *, moving: Sequence[int], most_seconds: float) -> bool: ...
    def store(self, *, most: int, with_products: bool) -> tuple[Words, Reals, Reals | None]: ...
    def spin_exchange(self) -> list[float]: ...
    def release(self) -> None: ...
