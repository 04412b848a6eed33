"""Energies over a list of geometries, with error bars; docs/scans.md is the manual."""

from .driver import scan
from .table import ScanPoint, ScanTable

__all__ = ["ScanPoint", "ScanTable", "scan"]
