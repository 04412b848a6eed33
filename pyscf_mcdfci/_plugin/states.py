"""What kind of state each root of a result is."""

import numpy as np
from pyscf import symm

from .._properties.spin import spin_square_matrix
from .._runtime.ranks import Group
from .._runtime.types import Reals
from .._vectors.expansion import fold
from .._vectors.rotation import in_common_orbitals
from .request import irrep_of, telling_part
from .result import Result


def spin_squares(result: Result, group: Group, threads: int) -> Reals | None:
    """None for unrestricted orbitals, whose overlaps the solver does not know."""
    problem = result.problem
    if not problem.restricted:
        return None
    space, squares = (problem.norb, result.vector_electrons), []
    # S^2 does not depend on the orbitals, and in the engine's the vectors are short.
    rotated = result.inner is not None and result.engine_electrons == space[1]
    for vector in result.engine_vectors(group) if rotated else result.vectors:
        shares = [vector] if rotated else in_common_orbitals([vector], space, group)[0]
        squares.append(spin_square_matrix(fold(shares, *space, group), threads)[0, 0])
    return np.maximum(squares, 0)


def irreps(result: Result, group: Group, point_group: str | None) -> list[str | int | None]:
    """Names where the point group is known, or else PySCF's ids. None without labels."""
    target, norb = result.target, result.problem.norb
    found = [target.irrep] * len(result.vectors)
    if target.irrep is None and target.orbsym is not None:
        nelec = result.engine_electrons
        for root, vector in enumerate(result.engine_vectors(group)):
            (part,) = telling_part([vector], result.rotation, norb, nelec, group)
            found[root] = irrep_of(part, norb, nelec, target)
    if point_group is None:
        return list(found)
    return [None if irrep is None else symm.irrep_id2name(point_group, irrep) for irrep in found]
