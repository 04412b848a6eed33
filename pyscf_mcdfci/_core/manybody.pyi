"""Many-body densities, and elements between two spaces; csrc/manybody/ documents them."""

from collections.abc import Sequence

from .._runtime.types import Reals, Words

class SpinSums:
    def __init__(
        self,
        norb: int,
        outer: Words,
        inner: Words,
        values: Reals,
        *,
        spins_alike: bool,
        outer_rank: int,
        inner_rank: int,
        eri: Reals | None,
        weight: float,
    ) -> None: ...
    def bytes(self, *, threads: int) -> int: ...
    @property
    def weights(self) -> list[float]: ...
    def add(self, pieces: Sequence[int], sums: Reals, *, threads: int) -> None: ...

def transform_axes(tensor: Reals, matrix: Reals, *, threads: int) -> None: ...
def transition_amplitudes(
    norb: int, bra: Words, ket: Words, *, from_beta: bool, flip: bool, threads: int
) -> list[float]: ...
