"""A molecule, its basis and its pseudopotentials in TREXIO's conventions.

There an atomic orbital is N P(r) sum_k f_k a_k exp(-g_k r^2). P is x^a y^b z^c, or a solid harmonic
sqrt(4 pi / (2l + 1)) r^l Y_lm in the order m = 0, +1, -1, ... A shell has one contraction.
"""

from typing import Any

import numpy as np
from pyscf import gto

from ..._runtime.types import Integers


def molecule_fields(mol: Any) -> dict[str, Any]:
    """By TREXIO's names, each size before the arrays that have it."""
    nuclei = {
        "nucleus_num": mol.natm,
        "nucleus_charge": mol.atom_charges().astype(float),
        "nucleus_coord": mol.atom_coords(),
        "nucleus_label": [mol.atom_pure_symbol(atom) for atom in range(mol.natm)],
        "pbc_periodic": 0,
    }
    return nuclei | _basis_fields(mol) | _ecp_fields(mol)


def atomic_order(mol: Any) -> Integers:
    """PySCF's index of each of TREXIO's atomic orbitals."""
    order: list[int] = []
    for shell, _ in _contractions(mol):
        order += [len(order) + place for place in _places(mol, mol.bas_angular(shell))]
    return np.array(order)


def _places(mol: Any, momentum: int) -> list[int]:
    if mol.cart:
        return list(range(gto.len_cart(momentum)))
    if momentum == 1:  # PySCF has x, y, z here, and otherwise m = -l to l
        return [2, 0, 1]
    return [
        momentum + m for m in sorted(range(-momentum, momentum + 1), key=lambda m: (abs(m), -m))
    ]


def _contractions(mol: Any) -> list[tuple[int, int]]:
    return [(shell, column) for shell in range(mol.nbas) for column in range(mol.bas_nctr(shell))]


def _basis_fields(mol: Any) -> dict[str, Any]:
    contractions = _contractions(mol)
    momenta = np.array([mol.bas_angular(shell) for shell, _ in contractions])
    primitives = [
        (index, exponent, coefficient, gto.gto_norm(momenta[index], exponent))
        for index, (shell, column) in enumerate(contractions)
        for exponent, coefficient in zip(
            mol.bas_exp(shell), mol.bas_ctr_coeff(shell)[:, column], strict=True
        )
        if coefficient
    ]
    owners, exponents, coefficients, radial = map(np.array, zip(*primitives, strict=True))
    angular = np.sqrt((2 * momenta + 1) / (4 * np.pi))
    shells = np.repeat(np.arange(len(momenta)), [len(_places(mol, x)) for x in momenta])
    # PySCF's Cartesian functions from d on have only their radial part normalised.
    norms = np.where(mol.cart & (momenta > 1), 1 / angular, 1)
    return {
        "basis_type": "Gaussian",
        "basis_shell_num": len(momenta),
        "basis_prim_num": len(primitives),
        "basis_nucleus_index": [int(mol.bas_atom(shell)) for shell, _ in contractions],
        "basis_shell_ang_mom": momenta,
        "basis_shell_factor": np.ones(len(momenta)),
        "basis_r_power": np.zeros_like(momenta),
        "basis_shell_index": owners,
        "basis_exponent": exponents,
        "basis_coefficient": coefficients,
        "basis_prim_factor": radial * angular[owners],
        "ao_cartesian": int(mol.cart),
        "ao_num": len(shells),
        "ao_shell": shells,
        "ao_normalization": norms[shells],
    }


def _ecp_fields(mol: Any) -> dict[str, Any]:
    """TREXIO numbers the local channel one above the others, and PySCF's powers are of r^2 V."""
    if mol._pseudo:
        raise NotImplementedError("TREXIO has no form for GTH pseudopotentials: use an ecp")
    scalar = mol._ecpbas[mol._ecpbas[:, gto.SO_TYPE_OF] == 0]
    if not len(scalar):
        return {}
    local, terms = [], []
    for atom in range(mol.natm):
        shells = scalar[scalar[:, gto.ATOM_OF] == atom]
        local.append(1 + int(shells[:, gto.ANG_OF].max(initial=-1)))
        for shell in shells:
            channel = local[atom] if shell[gto.ANG_OF] < 0 else shell[gto.ANG_OF]
            for k in range(shell[gto.NPRIM_OF]):
                exponent, coefficient = mol._env[shell[[gto.PTR_EXP, gto.PTR_COEFF]] + k]
                terms.append((atom, channel, shell[gto.RADI_POWER] - 2, exponent, coefficient))
    names = "nucleus_index", "ang_mom", "power", "exponent", "coefficient"
    columns = zip(names, zip(*terms, strict=True), strict=True)
    return {
        "ecp_num": len(terms),
        "ecp_max_ang_mom_plus_1": local,
        "ecp_z_core": [int(mol.atom_nelec_core(atom)) for atom in range(mol.natm)],
    } | {f"ecp_{name}": np.array(column) for name, column in columns}
