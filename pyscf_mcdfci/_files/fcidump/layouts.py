"""The meaning of the body: which array each line belongs to, in each of the three layouts."""

from abc import ABC, abstractmethod

import numpy as np

from .blocks import OneBodyBlock, TwoBodyBlock
from .errors import FcidumpError
from .header import Layout
from .records import Kind, Records
from .tables import Storage, pair_index

_ALPHA, _BETA = 0, 1
_SPIN_FLIP_TOLERANCE = 1e-10


class Integrals(ABC):
    """Collects the Hamiltonian from the body's records, one chunk at a time."""

    _SPINS: tuple[tuple[int, int], ...] = ((_ALPHA, _ALPHA), (_ALPHA, _BETA), (_BETA, _BETA))

    def __init__(self, norb: int, storage: Storage) -> None:
        self.constant: float | None = None
        self.two_body = [TwoBodyBlock(norb, storage, spins) for spins in self._SPINS]
        self.one_body = [OneBodyBlock(norb, storage) for a, b in self._SPINS if a == b]

    @abstractmethod
    def add(self, records: Records) -> None:
        """Take the next records of the file."""

    def require_all_blocks(self) -> None:  # noqa: B027
        """Refuse a body that lacks part of its layout."""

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

    _SPINS = ((_ALPHA, _ALPHA),)

    def add(self, records: Records) -> None:
        self._take_constant(records)
        two, one = records.of_kind(Kind.TWO_ELECTRON), records.of_kind(Kind.ONE_ELECTRON)
        self.two_body[0].assign(two.indices - 1, two)
        self.one_body[0].assign(one.indices - 1, one)


class SpinBlocks(Integrals):
    """IUHF=1: five blocks, each closed by a zero-valued 0 0 0 0 line, then the constant."""

    _BLOCKS = ("alpha-alpha", "beta-beta", "alpha-beta", "h(alpha)", "h(beta)")
    _ALPHA_BETA_BLOCK = 2
    _ORDER = f"IUHF=1 needs the blocks {', '.join(_BLOCKS)}, each closed by '0.0 0 0 0 0'"

    def __init__(self, norb: int, storage: Storage) -> None:
        super().__init__(norb, storage)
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
            self.one_body[spin].assign(orbitals, records)
        elif block < self._ALPHA_BETA_BLOCK:
            self.two_body[2 * block].assign(orbitals, records)
        else:
            self.two_body[1].assign(orbitals, records)
            ij, kl = pair_index(orbitals[::2], orbitals[1::2])
            lower, upper = self._alpha_beta_triangles
            self._alpha_beta_triangles = (
                lower or bool((ij > kl).any()),
                upper or bool((ij < kl).any()),
            )

    def require_all_blocks(self) -> None:
        if self._block < len(self._BLOCKS):
            raise FcidumpError(
                f"the file ends inside the {self._BLOCKS[self._block]} block; {self._ORDER}"
            )
        if sum(self._alpha_beta_triangles) == 1:
            raise FcidumpError(
                "the third (alpha-beta) block never lists both (ij|kl) and (kl|ij), so half of "
                f"it is missing or the blocks are in another order; {self._ORDER}"
            )


class SpinOrbitals(Integrals):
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
        for spin, block in enumerate(self.one_body):
            mask = spins[0] == spin
            block.assign(orbitals[:, mask], records.select(mask))

    def _add_two_electron(self, records: Records) -> None:
        orbitals, spins = np.divmod(records.indices - 1, 2)
        alpha_first = np.where(spins[0] > spins[2], orbitals[[2, 3, 0, 1]], orbitals)
        for beta_pairs, block in enumerate(self.two_body):
            mask = spins[0] + spins[2] == beta_pairs
            block.assign(alpha_first[:, mask], records.select(mask))

    def require_all_blocks(self) -> None:
        no_a, no_b = (block.table.is_empty for block in self.one_body)
        no_aa, no_ab, no_bb = (block.is_empty for block in self.two_body)
        if no_a != no_b or no_aa != no_bb or (no_ab and not no_aa):
            raise FcidumpError(
                "UHF=.TRUE., but the integrals of one spin or those between the spins are "
                "missing; list them all, and check that the file is complete"
            )


INTEGRALS_FOR_LAYOUT: dict[Layout, type[Integrals]] = {
    Layout.RESTRICTED: Restricted,
    Layout.SPIN_BLOCKS: SpinBlocks,
    Layout.SPIN_ORBITALS: SpinOrbitals,
}
