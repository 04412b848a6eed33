"""Full configuration interaction by multi-coordinate descent, as a drop-in solver for PySCF.

The method is that of Zhang, Gao and Li, arXiv:2411.07565.
"""

from typing import TYPE_CHECKING

from . import _public, _released
from ._runtime import exits as _exits
from ._runtime import openmp as _openmp

if TYPE_CHECKING:
    from ._corrections.extrapolation import Extrapolation
    from ._files.checkpoint import Checkpoint, CheckpointError, load
    from ._plugin.solver import MCDFCI
    from ._runtime.progress import Record
    from ._vectors.sparse import SparseVector
    from ._workflows.basis import optimised_orbitals
    from ._workflows.export import to_ipie, to_pyqmc, to_trexio
    from ._workflows.plot import (
        plot_convergence,
        plot_curve,
        plot_entanglement,
        plot_extrapolation,
        plot_scan,
    )
    from ._workflows.scan import ScanPoint, ScanTable, scan
else:

    def __getattr__(name):
        # `from .. import _core` asks here before it imports anything.
        return _openmp.load_core() if name == "_core" else _public.imported(name)


__version__ = "0.2.0"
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
    "plot_entanglement",
    "plot_extrapolation",
    "plot_scan",
    "scan",
    "to_ipie",
    "to_pyqmc",
    "to_trexio",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_public.adopt_on_import()
_released.serve_old_modules()
_openmp.survive_forks()
_exits.end_job_on_failure()
