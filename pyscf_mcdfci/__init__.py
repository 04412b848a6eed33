"""Full configuration interaction by multi-coordinate descent, as a drop-in solver for PySCF.

The method is that of Zhang, Gao and Li, arXiv:2411.07565.
"""

from ._corrections.extrapolation import Extrapolation
from ._files.checkpoint import Checkpoint, CheckpointError, load
from ._plugin.solver import MCDFCI
from ._released import serve_old_modules as _serve_old_modules
from ._runtime.progress import Record
from ._vectors.sparse import SparseVector
from ._workflows.basis import optimised_orbitals
from ._workflows.plot import plot_convergence, plot_curve, plot_extrapolation
from ._workflows.scan import ScanPoint, ScanTable, scan

__version__ = "0.1.0"
__all__ = [
    "MCDFCI",
    "Checkpoint",
    "CheckpointError",
    "Extrapolation",
    "Record",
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

# Pickles then name the package, and do not depend on its private layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
_serve_old_modules()
