"""The meaning of the body: which array each line belongs to, in each of the three layouts."""

from abc import ABC, abstractmethod

import numpy as np

from .errors import FcidumpError
from .header import Layout
from .records import Indices, Kind, Reals, Records
from .tables import Table, pair_count, pair_index

OneElectron = Reals | tuple[Reals, Reals]
TwoElectron = Reals | tuple[Reals, Reals, Reals]

_ALPHA, _BETA = 0, 1
_SPIN_FLIP_TOLERANCE = 1e-10


class Integrals(ABC):
    """Collects the Hamiltonian from the body's records, one chunk at a time."""

    constant: float | None = None

    @abstractmethod
    def __init__(self, norb: int) -> None:
        """Allocate the arrays for `norb` spatial orbitals."""

    @staticmethod
    @abstractmethod
    def element_count(norb: int) -> int:
        """Return how many reals the arrays hold."""

    @abstractmethod
    def add(self, records: Records) -> None:
        """Take the next records of the file."""

    @abstractmethod
    def finish(self) -> tuple[OneElectron, TwoElectron]:
        """Return h1e and eri, or refuse a body that is incomplete."""

    def _take_constant(self, records: Records) -> None:
        constants = records.of_kind(Kind.CONSTANT)
        for record, value in enumerate(constants.values):
            if self.constant is not None:
                raise constants.refusal(
                    record,
                    "is a second constant; keep one, or, if 0 0 0 0 lines close five "
                    "unrestricted blocks, set IUHF=1 in the header",
                )
            self.constant = float(value)


class Restricted(Integrals):
    """One set of orbitals for both spins."""

    def __init__(self, norb: int) -> None:
        self._h1e = Table(norb, norb)
        self._eri = Table(pair_count(pair_count(norb)))

    @staticmethod
    def element_count(norb: int) -> int:
        return norb**2 + pair_count(pair_count(norb))

    def add(self, records: Records) -> None:
        self._take_constant(records)
        two = records.of_kind(Kind.TWO_ELECTRON)
        self._eri.assign(pair_index(*_pairs(two.indices - 1)), two)
        one = records.of_kind(Kind.ONE_ELECTRON)
        self._h1e.assign_symmetric(one.indices[0] - 1, one.indices[1] - 1, one)

    def finish(self) -> tuple[OneElectron, TwoElectron]:
        return self._h1e.array, self._eri.array


class _Unrestricted(Integrals):
    def __init__(self, norb: int) -> None:
        npair = pair_count(norb)
        self._h1e = (Table(norb, norb), Table(norb, norb))
        self._same_spin = (Table(npair, npair), Table(npair, npair))
        self._alpha_beta = Table(npair, npair)

    @staticmethod
    def element_count(norb: int) -> int:
        return 2 * norb**2 + 3 * pair_count(norb) ** 2

    def finish(self) -> tuple[OneElectron, TwoElectron]:
        h_alpha, h_beta = (table.array for table in self._h1e)
        alpha_alpha, beta_beta = (table.array for table in self._same_spin)
        return (h_alpha, h_beta), (alpha_alpha, self._alpha_beta.array, beta_beta)


class SpinBlocks(_Unrestricted):
    """IUHF=1: five blocks, each closed by a zero-valued 0 0 0 0 line, then the constant."""

    _BLOCKS = ("alpha-alpha", "beta-beta", "alpha-beta", "h(alpha)", "h(beta)")
    _ALPHA_BETA_BLOCK = 2
    _ORDER = f"IUHF=1 needs the blocks {', '.join(_BLOCKS)}, each closed by '0.0 0 0 0 0'"

    def __init__(self, norb: int) -> None:
        super().__init__(norb)
        self._block = 0
        self._alpha_beta_triangles = (False, False)

    def add(self, records: Records) -> None:
        records = records.select(records.kinds != Kind.ORBITAL_ENERGY)
        while len(records) and self._block < len(self._BLOCKS):
            closes = (records.kinds == Kind.CONSTANT) & (records.values == 0)
            if not closes.any():
                self._add_to_block(records)
                return
            closing_row = records.rows[closes.argmax()]
            self._add_to_block(records.select(records.rows < closing_row))
            records = records.select(records.rows > closing_row)
            self._block += 1
        records.refuse_any(records.kinds != Kind.CONSTANT, f"follows the last block; {self._ORDER}")
        self._take_constant(records)

    def _add_to_block(self, records: Records) -> None:
        block = self._block
        kind = Kind.TWO_ELECTRON if block <= self._ALPHA_BETA_BLOCK else Kind.ONE_ELECTRON
        records.refuse_any(
            records.kinds != kind,
            f"does not belong in the {self._BLOCKS[block]} block; {self._ORDER}",
        )
        orbitals = records.indices - 1
        if kind is Kind.ONE_ELECTRON:
            spin = block - self._ALPHA_BETA_BLOCK - 1
            self._h1e[spin].assign_symmetric(orbitals[0], orbitals[1], records)
        elif block < self._ALPHA_BETA_BLOCK:
            self._same_spin[block].assign_symmetric(*_pairs(orbitals), records)
        else:
            ij, kl = _pairs(orbitals)
            self._alpha_beta.assign_element(ij, kl, records)
            lower, upper = self._alpha_beta_triangles
            self._alpha_beta_triangles = (
                lower or bool((ij > kl).any()),
                upper or bool((ij < kl).any()),
            )

    def finish(self) -> tuple[OneElectron, TwoElectron]:
        if self._block < len(self._BLOCKS):
            raise FcidumpError(
                f"the file ends inside the {self._BLOCKS[self._block]} block; {self._ORDER}"
            )
        if sum(self._alpha_beta_triangles) == 1:
            raise FcidumpError(
                "the third (alpha-beta) block never lists both (ij|kl) and (kl|ij), so half of "
                f"it is missing or the blocks are in another order; {self._ORDER}"
            )
        return super().finish()


class SpinOrbitals(_Unrestricted):
    """UHF=.TRUE.: odd indices are alpha orbitals and even ones beta."""

    def add(self, records: Records) -> None:
        self._take_constant(records)
        records = records.select(records.kinds >= Kind.ONE_ELECTRON)
        parity = records.indices & 1
        flips_spin = (parity[0] != parity[1]) | (parity[2] != parity[3])
        # Any other numbering of the spin orbitals shows itself here.
        records.refuse_any(
            flips_spin & (np.abs(records.values) > _SPIN_FLIP_TOLERANCE),
            "pairs an alpha with a beta orbital; UHF=.TRUE. needs alpha odd and beta even, so "
            "renumber the orbitals, or set UHF=.FALSE. if they are spatial",
        )
        records = records.select(~flips_spin)
        self._add_one_electron(records.of_kind(Kind.ONE_ELECTRON))
        self._add_two_electron(records.of_kind(Kind.TWO_ELECTRON))

    def _add_one_electron(self, records: Records) -> None:
        orbitals, spins = np.divmod(records.indices - 1, 2)
        for spin, table in enumerate(self._h1e):
            mask = spins[0] == spin
            table.assign_symmetric(orbitals[0, mask], orbitals[1, mask], records.select(mask))

    def _add_two_electron(self, records: Records) -> None:
        orbitals, spins = np.divmod(records.indices - 1, 2)
        ij, kl = _pairs(orbitals)
        for spin, table in enumerate(self._same_spin):
            mask = (spins[0] == spin) & (spins[2] == spin)
            table.assign_symmetric(ij[mask], kl[mask], records.select(mask))
        mixed = spins[0] != spins[2]
        alpha_pair, beta_pair = np.where(spins[0] == _ALPHA, (ij, kl), (kl, ij))
        self._alpha_beta.assign_element(alpha_pair[mixed], beta_pair[mixed], records.select(mixed))

    def finish(self) -> tuple[OneElectron, TwoElectron]:
        one_spin_only = any(
            tables[_ALPHA].is_empty != tables[_BETA].is_empty
            for tables in (self._h1e, self._same_spin)
        )
        if one_spin_only or (self._alpha_beta.is_empty and not self._same_spin[_ALPHA].is_empty):
            raise FcidumpError(
                "UHF=.TRUE., but the integrals of one spin or those between the spins are "
                "missing; list them all, and check that the file is complete"
            )
        return super().finish()


INTEGRALS_FOR_LAYOUT: dict[Layout, type[Integrals]] = {
    Layout.RESTRICTED: Restricted,
    Layout.SPIN_BLOCKS: SpinBlocks,
    Layout.SPIN_ORBITALS: SpinOrbitals,
}


def _pairs(orbitals: Indices) -> tuple[Indices, Indices]:
    """Return the packed pairs ij and kl of zero-based orbitals."""
    return pair_index(orbitals[0], orbitals[1]), pair_index(orbitals[2], orbitals[3])
