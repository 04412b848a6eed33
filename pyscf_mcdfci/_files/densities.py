"""The command's HDF5 file of density matrices; docs/command-line.md has its layout."""

from collections.abc import Iterable

import h5py

from .._runtime.signals import signals_deferred
from .._runtime.types import Electrons, Reals
from .atomic import replacing

FORMAT = "mcdfci density matrices"
FORMAT_VERSION = 1


def write_densities(
    path: str,
    roots: Iterable[list[Reals]],
    energies: list[float],
    norb: int,
    nelec: Electrons,
    converged: bool,
) -> None:
    """`roots` yields [dm1] or [dm1, dm2] for each energy, so that only one root is held at once."""
    with replacing(path) as stream:
        # HDF5 calls back into Python to write, and does not survive an exception there.
        with signals_deferred():
            file = h5py.File(stream, "w")
        try:
            with signals_deferred():
                file.attrs.update(format=FORMAT, version=FORMAT_VERSION, norb=norb, nelec=nelec)
                file.attrs["converged"] = converged
                file["energies"] = energies
            for root, matrices in enumerate(roots):
                with signals_deferred():
                    for order, shape in enumerate([matrix.shape for matrix in matrices], 1):
                        data = file.require_dataset(f"rdm{order}", (len(energies), *shape), float)
                        data[root] = matrices.pop(0)
                stream.raise_failure()
        finally:
            with signals_deferred():
                file.close()
