"""Wrote the files beside it, with release 0.1.0 (commit b38bc47) installed.

They stand for what users have stored, so they are never written again.
"""

import dataclasses
import inspect
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf

import pyscf_mcdfci
from pyscf_mcdfci import MCDFCI, load, scan

HERE = Path(__file__).parent
NORB, NELEC = 9, (3, 3)

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
mf = scf.RHF(mol).run(conv_tol=1e-12, chkfile=None)
mc = mcscf.CASCI(mf, NORB, NELEC)
h1e, ecore = mc.get_h1eff()
eri = ao2mo.restore(8, mc.get_h2eff(), NORB)
np.savez_compressed(HERE / "integrals.npz", h1e=h1e, eri=eri, ecore=ecore)


def solved(solver):
    solver.set(conv_tol=2e-3, dense_limit=0, verbose=0)
    solver.kernel(h1e, eri, NORB, NELEC, ecore=ecore)
    return solver


roots = solved(MCDFCI(nroots=3, chkfile=HERE / "roots.chk"))
roots.chkfile = None
solvers = {
    "roots": roots,
    "triplet": solved(fci.addons.fix_spin_(MCDFCI(), ss=2)),
    "mean_field": MCDFCI(mf, frozen=2, conv_tol=5e-3, dense_limit=0).run(),
    "unsolved": MCDFCI(conv_tol=1e-5, max_memory=900),
}
lone = solved(MCDFCI())
solvers["triplet"] = solvers["triplet"].undo_fix_spin()  # PySCF's own class cannot be pickled
solvers["lone"] = lone
hydride = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
table = scan(hydride, [f"Li 0 0 0; H 0 0 {r}" for r in (1.6, 2.0)], folder=HERE / "scan")
stored = {
    "solvers": solvers,
    "vectors": roots.ci,
    "checkpoint": load(HERE / "roots.chk"),
    "extrapolation": lone.extrapolate(),
    "history": lone.history,
    "table": table,
}
(HERE / "objects.pickle").write_bytes(pickle.dumps(stored))

casscf = mcscf.CASSCF(mf, 4, 4).set(chkfile=str(HERE / "pyscf.chk"), chk_ci=True)
casscf.fcisolver = MCDFCI(mol, dense_limit=0)
casscf.run()

values = {
    name: {"e_tot": np.ravel(s.e_tot).tolist(), "pt2": np.ravel(s.pt2()).tolist()}
    for name, s in solvers.items()
    if s.ci is not None
}
values |= {"casscf": casscf.e_tot, "scan": table.energies.tolist()}
(HERE / "values.json").write_text(json.dumps(values, indent=1) + "\n")


def arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("pyscf_mcdfci")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    found = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: arguments(x) if inspect.isroutine(x) else None for name, x in found.items()}


public = {name: getattr(pyscf_mcdfci, name) for name in pyscf_mcdfci.__all__}
usage = subprocess.check_output([sys.executable, "-m", "pyscf_mcdfci", "--help"], text=True)
interface = {
    "names": list(public),
    "calls": {
        name: arguments(x)
        for name, x in public.items()
        if name not in ("Checkpoint", "CheckpointError")
    },
    "members": {name: members(x) for name, x in public.items() if inspect.isclass(x)},
    "solver_attributes": sorted(name for name in vars(lone) if name[0] != "_"),
    "flags": sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage))),
}
lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface.items()]
(HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
