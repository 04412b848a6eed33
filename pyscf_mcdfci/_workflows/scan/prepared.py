"""A frozen copy of the user's CASCI or CASSCF object, from which each point gets its own."""

import io
import pickle
import sys
from typing import Any

from pyscf import lib, mcscf
from pyscf.mcscf import addons, ucasci

_HAMILTONIAN = ("get_hcore", "get_ovlp", "energy_nuc", "get_h1eff", "get_h2eff")


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """PySCF makes classes as it runs, for density fitting and the like, and pickle cannot
        find those by name."""
        if isinstance(obj, type) and issubclass(obj, lib.StreamObject):
            found = getattr(sys.modules.get(obj.__module__), obj.__qualname__, None)
            if found is not obj and not any(map(callable, vars(obj).values())):
                return lib.make_class, (obj.__bases__, obj.__name__)
        return NotImplemented


def frozen_copy(mc: Any) -> bytes:
    """Without its solver, state average and results. PySCF leaves out files and integrals."""
    if isinstance(mc, ucasci.UCASBase):
        raise NotImplementedError("scan needs restricted orbitals: use CASCI or CASSCF")
    if own := [name for name in _HAMILTONIAN if name in vars(mc) or name in vars(mc._scf)]:
        raise NotImplementedError(
            f"this object's {own[0]} was replaced by one that cannot follow the geometry: make an "
            "object for each point instead of calling scan"
        )
    averaged = isinstance(mc, addons.StateAverageMCSCFSolver)
    bare = mc.undo_state_average() if averaged else mc.copy()
    bare.fcisolver = bare.ci = None
    stream = io.BytesIO()
    try:
        _Pickler(stream).dump(bare)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise NotImplementedError(
            f"scan works on copies of the {type(mc).__name__} object, and cannot pickle it "
            f"({error}): take off the attribute that is to blame"
        ) from error
    return stream.getvalue()


def thawed(frozen: bytes, mol: Any) -> Any:
    """The object at another geometry, with a mean field that has not run."""
    mc = pickle.loads(frozen)
    mc.fcisolver = lib.StreamObject()  # `reset` gives it the molecule
    mc.reset(mol)
    mf = mc._scf
    mf.mo_coeff = mf.mo_occ = mf.mo_energy = None
    mf.converged = mc.converged = False
    mf.chkfile = mc.chkfile = None
    mf.stdout = mc.stdout = mol.stdout
    mc.natorb = False  # it would not change the energies
    return mc


def optimises_orbitals(mc: Any) -> bool:
    return isinstance(mc, mcscf.mc1step.CASSCF)


def description(mc: Any) -> dict[str, Any]:
    """The settings that decide the energy, beside the orbitals and the solver's."""
    holders = {"mc": mc, "scf": mc._scf}
    for name in ("with_df", "with_x2c", "with_solvent"):
        holders |= {f"{key}.{name}": getattr(holders[key], name, None) for key in ("mc", "scf")}
    holders["scf.mm_mol"] = getattr(mc._scf, "mm_mol", None)
    settings = (
        "ncore", "ncas", "nelecas", "frozen", "conv_tol", "conv_tol_grad", "internal_rotation",
        "extrasym", "xc", "otxc", "irrep_nelec", "auxbasis", "approx", "eps", "method", "_atom",
    )  # fmt: skip
    found: dict[str, Any] = {
        key: [type(holder).__name__, {name: getattr(holder, name, None) for name in settings}]
        for key, holder in holders.items()
        if holder is not None
    }
    if (charges := holders["scf.mm_mol"]) is not None:
        found["charges"] = charges.atom_charges()
    return found
