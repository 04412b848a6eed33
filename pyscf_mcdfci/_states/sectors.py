"""The sectors in which the wanted states can lie."""

import math
from dataclasses import dataclass

from pyscf.lib.exceptions import WfnSymmetryError

from .._model.symmetry import Sector, sector_sizes
from .._model.target import Target
from .._runtime.advice import OptionError, option
from .._sector.workspace import Workspace


@dataclass(frozen=True)
class Sectors:
    sizes: dict[Sector, int]
    capacities: dict[Sector, int] | None = None  # the states of the wanted spin, if enough have it

    def capacity(self, sector: Sector) -> float:
        return math.inf if self.capacities is None else self.capacities[sector]


def admitted_sectors(work: Workspace, target: Target) -> Sectors:
    problem = work.problem
    sizes = sector_sizes(work.labels, problem.nelec, problem.paired)
    sizes = {sector: size for sector, size in sizes.items() if target.admits(sector)}
    if not sizes:
        raise WfnSymmetryError(
            f"wfnsym={target.irrep}: no state of {problem.nelec} electrons in these orbitals "
            "has that symmetry. Choose another irrep, or more orbitals"
        )
    if (total := sum(sizes.values())) < target.nroots:
        raise OptionError(
            option("nroots", target.nroots),
            f", but there are only {total} states of the symmetry and spin asked for: set it to "
            f"{total} or less",
        )
    if target.spin is None:
        return Sectors(sizes)
    counts = _multiplets(work)
    capacities = {sector: counts[sector.label] for sector in sizes if counts[sector.label]}
    if sum(capacities.values()) < target.nroots:
        return Sectors(sizes)
    return Sectors({sector: sizes[sector] for sector in capacities}, capacities)


def _multiplets(work: Workspace) -> dict[int, int]:
    """For each label, the states with S = |Ms|: those at Ms, less those at |Ms| + 1."""
    more, fewer = max(work.problem.nelec), min(work.problem.nelec)
    counts = {s.label: n for s, n in sector_sizes(work.labels, (more, fewer), False).items()}
    if fewer:
        for sector, size in sector_sizes(work.labels, (more + 1, fewer - 1), False).items():
            counts[sector.label] -= size
    return counts
