"""Full configuration interaction by multi-coordinate descent, as a drop-in solver for PySCF.

The method is that of Zhang, Gao and Li, arXiv:2411.07565.
"""

from ._checkpoint import Checkpoint, CheckpointError, load
from ._orbitals import optimised_orbitals
from ._plot import plot_convergence, plot_curve, plot_extrapolation
from ._scan import ScanPoint, ScanTable, scan
from ._solver import MCDFCI
from ._vectors.sparse import SparseVector

__version__ = "0.1.0"
__all__ = [
    "MCDFCI",
    "Checkpoint",
    "CheckpointError",
    "ScanPoint",
    "ScanTable",
    "SparseVector",
    "load",
    "optimised_orbitals",
    "plot_convergence",
    "plot_curve",
    "plot_extrapolation",
    "scan",
]
