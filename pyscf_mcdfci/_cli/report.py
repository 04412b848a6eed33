"""The command's result, as a summary or as JSON."""

import enum
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from .. import __version__
from .._runtime.progress import Record
from .._runtime.types import Electrons

# Above this many orbitals, a list of the occupied ones is easier to read than a letter for each.
_LONGEST_PATTERN = 60
_OCCUPATIONS_IN_A_ROW = 8


class Orbitals(enum.Enum):
    """What the determinants refer to. The values are those in JSON."""

    FILE = "file"
    REAL = "real"
    OPTIMISED = "optimised"


_DETERMINANT_HEADINGS = {
    Orbitals.FILE: "Leading determinants",
    Orbitals.REAL: "Leading determinants, in real combinations of the file's orbitals",
    Orbitals.OPTIMISED: "Leading determinants, in the optimised orbitals (not the file's)",
}


@dataclass(frozen=True)
class Determinant:
    """Orbitals are numbered from 1, as in the file."""

    coefficient: float
    alpha: list[int]
    beta: list[int]


@dataclass
class Root:
    """The fields are the keys of the JSON object. None is for what is not known."""

    energy: float
    error_estimate: float
    spin_square: float | None = None
    irrep: int | None = None
    pt2: float | None = None
    extrapolated_energy: float | None = None
    extrapolation_uncertainty: float | None = None
    natural_occupations: list[float] | None = None
    leading_determinants: list[Determinant] = field(default_factory=list)


@dataclass
class Report:
    file: str
    norb: int
    nelec: Electrons
    unrestricted: bool
    target: str  # the states asked for, in words
    conv_tol: float
    stop_reason: str
    last: Record
    roots: list[Root]
    warnings: list[str]
    determinant_orbitals: Orbitals = Orbitals.FILE
    rotation: list[list[float]] | None = None  # columns: the optimised orbitals
    complete: bool = True  # whether all that the flags ask for after the solve was done


def as_json(report: Report) -> str:
    roots = [asdict(root) for root in report.roots]
    columns = {key: [_finite(root[key]) for root in roots] for key in roots[0]}
    return json.dumps(
        {
            **{key: values if len(roots) > 1 else values[0] for key, values in columns.items()},
            "ndet": int(report.last.ndet),
            "converged": report.stop_reason == "converged",
            "stop_reason": report.stop_reason,
            "conv_tol": report.conv_tol,
            "steps": int(report.last.step),
            "seconds": report.last.seconds,
            "norb": report.norb,
            "nelec": report.nelec,
            "determinant_orbitals": report.determinant_orbitals.value,
            "rotation": report.rotation,
            "warnings": report.warnings,
            "version": __version__,
        }
    )


def as_text(report: Report) -> str:
    last, (alpha, beta) = report.last, report.nelec
    converged = report.stop_reason == "converged"
    status = "converged" if converged else f"NOT CONVERGED, stopped by {report.stop_reason}"
    kind = "unrestricted orbitals" if report.unrestricted else "orbitals"
    lines = [
        _row("File", report.file if report.file.isprintable() else ascii(report.file)),
        _row("Space", f"{alpha} alpha and {beta} beta electrons in {report.norb} {kind}"),
        _row("Target", report.target),
        _row("Status", f"{status} (tolerance {report.conv_tol:g})"),
        _row("Work", f"{last.ndet:,} determinants, {last.step:,} steps, {last.seconds:.1f} s"),
    ]
    for number, root in enumerate(report.roots, 1):
        lines += ["", f"Root {number}"] if len(report.roots) > 1 else [""]
        lines += _root_lines(root, report)
    return "\n".join(lines)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _row(name: str, value: str) -> str:
    return f"{name:<16}{value}"


def _root_lines(root: Root, report: Report) -> list[str]:
    lines = [
        _row("Energy", f"{root.energy:.10f}"),
        _row("Error estimate", f"{root.error_estimate:.1e}"),
    ]
    if root.pt2 is not None:
        lines.append(_row("Energy + PT2", f"{root.energy + root.pt2:.10f} (PT2 {root.pt2:.3e})"))
    if root.extrapolated_energy is not None:
        value = f"{root.extrapolated_energy:.10f} +/- {root.extrapolation_uncertainty:.1e}"
        lines.append(_row("Extrapolated", value))
    lines.append(
        _row("<S^2>", "unknown" if root.spin_square is None else f"{root.spin_square:.6f}")
    )
    if root.irrep is not None:
        lines.append(_row("Irrep", str(root.irrep)))
    if occupations := [f"{value:.6f}" for value in root.natural_occupations or ()]:
        lines.append("Natural occupations")
    for start in range(0, len(occupations), _OCCUPATIONS_IN_A_ROW):
        lines.append("  " + "  ".join(occupations[start : start + _OCCUPATIONS_IN_A_ROW]))
    if root.leading_determinants:
        lines.append(_DETERMINANT_HEADINGS[report.determinant_orbitals])
    for determinant in root.leading_determinants:
        lines.append(f"  {determinant.coefficient:+.6f}     {_pattern(determinant, report.norb)}")
    return lines


def _pattern(determinant: Determinant, norb: int) -> str:
    alpha, beta = determinant.alpha, determinant.beta
    if norb > _LONGEST_PATTERN:
        return f"alpha {' '.join(map(str, alpha))} | beta {' '.join(map(str, beta))}"
    pattern = "".join("0ab2"[(p in alpha) + 2 * (p in beta)] for p in range(1, norb + 1))
    return " ".join(pattern[start : start + 10] for start in range(0, norb, 10))
