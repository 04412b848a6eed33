"""The C++ core; csrc/descent/engine.hpp and csrc/kernels.hpp document it."""

from collections.abc import Callable, Sequence

from .._runtime.ranks import Group
from .._runtime.types import Electrons, Integers, Reals, Words
from . import dense as dense
from . import manybody as manybody
from . import orbitals as orbitals

class Hamiltonian:
    def __init__(
        self,
        *,
        one_body: Sequence[Reals],
        two_body: Sequence[Reals],
        labels: Integers,
        electrons: Electrons,
        spin_penalty: float,
        list_bytes: int,
        threads: int,
    ) -> None: ...
    @property
    def energy_scale(self) -> float: ...
    def low_determinants(self, *, paired: bool, quota: int) -> Words: ...

class MemoryCosts:
    member: int
    member_index: int
    table_entry: int
    link: int
    stored_determinant: int

def memory_costs(*, norb: int, electrons: int, roots: int) -> MemoryCosts: ...
def hamiltonian_bytes(*, labels: Sequence[int], nonzeros: Sequence[int]) -> float: ...

class Survey:
    inner_gains: list[float]
    outer_gains: list[float]
    queued: int
    last_score: float
    mean_gap: float

class SampledGains:
    inner: list[float]
    missed: list[float]
    missed_second_order: list[float]
    missed_variance: list[float]
    second_order_variance: list[float]

class StoredTerms:
    sum: list[float]
    sum_of_squares: list[float]

class EngineStatus:
    energies: list[float]
    size: int
    own_size: int
    own_strings: int
    determinants: int
    steps: int
    columns: int
    queued: int
    links: int
    table_entries: int
    own_table_bytes: int
    evictions: int
    mean_step: float

class StepRules:
    def __init__(
        self, *, score_by_gradient: bool, choose_nearby: bool, exact_once_stored: bool
    ) -> None: ...

class Engine:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        determinants: Words,
        values: Reals,
        *,
        parity: int,
        products: Reals | None = ...,
        energies: Sequence[float] | None = ...,
        rules: StepRules = ...,
        block_size: int = ...,
        threads: int = ...,
        group: Group | None = ...,
    ) -> None: ...
    def compress(
        self, tau: float, *, slice: int = ..., slices: int = ..., entries: int = ...
    ) -> None: ...
    def sharpen(self, least: float) -> None: ...
    def set_deadline(self, seconds: float) -> None: ...
    def set_tau(self, tau: float) -> None: ...
    def limit_table(self, size: int) -> None: ...
    def finish(self) -> None: ...
    def survey(
        self,
        *,
        count: int,
        weights: Sequence[float],
        least_score: float,
        revisit_weight: float,
        grow: bool,
    ) -> Survey: ...
    def advance(
        self, *, block_size: int, steps: int, tolerance: float, step_tolerance: float
    ) -> None: ...
    def relax(self, *, count: int, heaviest: bool, tolerance: float) -> None: ...
    def sample(self, *, columns: int, draws: int, cutoff: float, seed: int) -> SampledGains: ...
    def stored_second_order(self) -> StoredTerms: ...
    def status(self) -> EngineStatus: ...
    def store(self, *, most: int, with_products: bool) -> tuple[Words, Reals, Reals | None]: ...

def density_matrices(
    norb: int,
    determinants: Words,
    values: Reals,
    *,
    parity: int,
    two_body_blocks: int,
    threads: int,
    group: Group,
) -> tuple[Reals, Reals]: ...
def owners(norb: int, rows: Words, *, ranks: int) -> Integers: ...
def merge_records(norb: int, vectors: Sequence[Words], *, paired: bool) -> tuple[Words, Reals]: ...
def apply_one_body(
    norb: int, records: Words, matrix: Reals, *, to_beta: bool, from_beta: bool
) -> tuple[Words, Reals]: ...

class ReadingCosts:
    merged_row: float
    member: float
    string: float
    string_family: float
    probe: float
    thread_copies: float

def reading_costs(*, norb: int, electrons: int) -> ReadingCosts: ...
def spin_ladder(
    norb: int,
    determinants: Words,
    values: Reals,
    *,
    steps: int,
    parity: int,
    most_rows: float,
    group: Group,
) -> tuple[Words, Reals, Reals, bool]: ...
def spin_exchange_matrix(
    norb: int, determinants: Words, values: Reals, *, parity: int, threads: int
) -> Reals: ...
def unfolded_size(
    norb: int, determinants: Words, values: Reals, *, parity: int, threads: int
) -> int: ...
def unfold(
    norb: int,
    determinants: Words,
    values: Reals,
    *,
    parity: int,
    column: int,
    records: Words,
    threads: int,
) -> None: ...
def checksum(data: object, *, threads: int) -> int: ...
def record_regions(work: Callable[[], object], /) -> list[list[float]]: ...
def trim_heap() -> None: ...
