"""What the body covers, which tells a file that was cut short, and one in spin orbitals."""

import numpy as np
from scipy.sparse import csgraph

from .errors import FcidumpError
from .header import Header, Layout
from .records import Kind, Records
from .tables import pair_index

_ROUNDING = 1e-10


class Coverage:
    """Its arrays run over the indices as written, less one."""

    def __init__(self, header: Header) -> None:
        self._header = header
        count = header.max_index
        self._coulomb = np.zeros((count, count))  # (ii|jj)
        self._overlapping = np.zeros((count, count), dtype=bool)  # i and j of some (ij|kl)
        self._one_body = np.zeros((count, count), dtype=bool)
        self._energies = np.zeros(count, dtype=bool)
        self._has_general = False  # whether some (ij|kl) is neither Coulomb nor exchange
        self._last_kind = Kind.ORBITAL_ENERGY  # of the last line that is part of H
        self._last: Records | None = None

    def add(self, records: Records) -> None:
        two = records.of_kind(Kind.TWO_ELECTRON)
        p, q, r, s = two.select(np.abs(two.values) > _ROUNDING).indices - 1
        self._overlapping[p, q] = self._overlapping[r, s] = True
        self._has_general = self._has_general or bool(
            (((p != q) | (r != s)) & (pair_index(p, q) != pair_index(r, s))).any()
        )
        coulomb = two.select((two.indices[::2] == two.indices[1::2]).all(axis=0))
        p, r = coulomb.indices[::2] - 1
        self._coulomb[p, r] = self._coulomb[r, p] = coulomb.values
        p, q = records.of_kind(Kind.ONE_ELECTRON).indices[:2] - 1
        self._one_body[p, q] = self._one_body[q, p] = True
        self._energies[records.of_kind(Kind.ORBITAL_ENERGY).indices[0] - 1] = True
        if (kinds := records.kinds[records.kinds != Kind.ORBITAL_ENERGY]).size:
            self._last_kind = Kind(kinds[-1])
        self._last = records

    def require_whole(self, has_constant: bool) -> None:
        """Writers end a file with the constant. One that ends otherwise has to look complete."""
        if self._last is None:
            raise FcidumpError("no integrals follow the header; check that the file is complete")
        if self._last_kind is Kind.CONSTANT:
            return
        if lack := self._lack(has_constant, self._last.chunk.ended):
            raise self._last.refusal(
                len(self._last) - 1,
                f"is the last, and the file looks cut short: {lack}; write or copy it again, or, "
                "if it is whole, end it with the constant (0.0 0 0 0 0 for none)",
            )

    def require_spatial(self) -> None:
        """block2 flags its files in spin orbitals only as general."""
        header = self._header
        if header.general is None or header.layout is not Layout.RESTRICTED or header.norb % 2:
            return
        linked = self._overlapping | self._one_body
        count, groups = csgraph.connected_components(linked, directed=False)
        orbitals = np.arange(header.norb)
        spins = (orbitals % 2, 2 * orbitals // header.norb)
        if count == 2 and any((groups == guess).all() for guess in spins):
            raise header.general.refusal(
                "comes with two sets of orbitals that never overlap, so NORB seems to count spin "
                "orbitals; export spatial ones, or delete the key if these are"
            )

    def _lack(self, has_constant: bool, last_line_ended: bool) -> str | None:
        coulomb, last = self._coulomb, self._header.max_index
        overlapping = np.count_nonzero(self._overlapping) - self._overlapping.trace()
        # Plane waves repel each other equally, and a zero among their energies may be left out.
        plane_waves = overlapping > 0 and coulomb.all() and np.ptp(coulomb) <= _ROUNDING
        molecule = overlapping > 0 and (coulomb > 0).all() and not plane_waves
        if molecule and not self._one_body[-1, -1]:
            return f"it has a molecule's two-electron integrals, but no line '{last} {last} 0 0'"
        if self._last_kind is Kind.TWO_ELECTRON and self._has_general and not coulomb[-1, -1]:
            return f"the two-electron integrals stop before '{last} {last} {last} {last}'"
        if not self._one_body.any():
            return "it has no one-electron integrals"
        if has_constant:
            return None
        if not (self._one_body[-1].any() or plane_waves):
            return f"it has no constant, and no one-electron integral of orbital {last}"
        if self._energies.any() and not self._energies[-1] and molecule:
            return "it has no constant, and the orbital energies break off"
        if molecule and not last_line_ended:
            return "it has no constant, and that line has no end"
        return None
