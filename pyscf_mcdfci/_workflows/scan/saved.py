"""The points of a scan in a folder.

A point's name is a hash of all that decides it, so that no other one is taken for it. Format 2 is
`<name>.2.json`, with `version` and the fields of ScanPoint, and for an active space `<name>.2.npz`,
with `version` and the arrays of its Track. Format 1 is `<name>.json`, without S^2 and the irrep.
"""

import hashlib
import json
import os
import zipfile
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .table import ScanPoint
from .transport import Track

_FORMAT = 2
_FIELDS = {field.name for field in fields(ScanPoint)}
_FIELDS_OF = {1: _FIELDS - {"spin_square", "irrep"}, 2: _FIELDS}
_ARRAYS = ("density", "frame", "orbitals")
# The loosest default of conv_tol. A state that was missed at it lies within about that much.
_LOOSEST_TRUSTED = 1e-4


class SavedPoint:
    def __init__(
        self, folder: str | os.PathLike[str], mol: Any, extrapolate: bool, question: dict[str, Any]
    ) -> None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._mol = mol
        self._stem = Path(folder, _name(mol, extrapolate, question))
        # What wrote format 1 kept to the mean field's irrep, and could take a close rival for the
        # lowest state at a loose tolerance.
        self._format_1_is_doubtful = (bool(mol.symmetry) and question.get("wfnsym") is None) or (
            (question.get("conv_tol") or 0) > _LOOSEST_TRUSTED
        )

    def point(self) -> ScanPoint | None:
        """None for one that is missing, damaged or doubtful, and so has to be computed."""
        return self._read(self._path("json")) or self._read(self._stem.with_suffix(".json"))

    def track(self) -> Track | None:
        try:
            with np.load(self._path("npz")) as arrays:
                return Track(self._mol, *(arrays[name] for name in _ARRAYS))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, point: ScanPoint, track: Track | None) -> None:
        partial = self._path(f"{os.getpid()}.part")
        if track is not None:
            with partial.open("wb") as file:
                np.savez(file, version=_FORMAT, **{name: getattr(track, name) for name in _ARRAYS})
            partial.replace(self._path("npz"))
        partial.write_text(json.dumps({"version": _FORMAT, **asdict(point)}))
        partial.replace(self._path("json"))

    def _path(self, ending: str) -> Path:
        return self._stem.with_suffix(f".{_FORMAT}.{ending}")

    def _read(self, path: Path) -> ScanPoint | None:
        try:
            saved = json.loads(path.read_text())
            version = int(saved.pop("version"))
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            return None
        if set(saved) == _FIELDS_OF.get(version):
            if version == 1 and self._format_1_is_doubtful:
                return None
            values: dict[str, Any] = {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in saved.items()
            }
            return ScanPoint(**values)
        if version < _FORMAT:
            return None
        raise ValueError(
            f"{path} has a newer format than this release reads (version {version}, with the "
            f"fields {sorted(saved)}): upgrade pyscf-mcdfci, or use another folder"
        )


def _name(mol: Any, extrapolate: bool, question: dict[str, Any]) -> str:
    decisive = [
        [mol.atom_symbol(atom) for atom in range(mol.natm)],
        (mol.atom_coords().round(9) + 0.0).tolist(),
        [mol._basis, mol._ecp, mol._pseudo, mol.nucmod, mol.cart, mol.charge, mol.spin],
        mol.groupname if mol.symmetry else None,
        extrapolate,
        question,
    ]
    text = json.dumps(decisive, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:20]
