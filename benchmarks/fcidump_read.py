"""Time the FCIDUMP reader against pyscf.tools.fcidump.read on one generated file.

    python benchmarks/fcidump_read.py --orbitals 110

The file holds every 8-fold unique integral: about 0.8 GB at 110 orbitals.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from pyscf.tools import fcidump

from pyscf_mcdfci._files.fcidump import read_fcidump


def write_random_file(path: Path, norb: int) -> None:
    """Write seeded random integrals in PySCF's number format."""
    rng = np.random.default_rng(0)
    pairs = [f"{i:4d} {j:4d}" for i in range(1, norb + 1) for j in range(1, i + 1)]
    with path.open("w") as file:
        file.write(f" &FCI NORB={norb},NELEC=2,MS2=0,\n  ORBSYM={'1,' * norb}\n  ISYM=1,\n &END\n")
        for count, ij in enumerate(pairs, 1):
            values = rng.normal(scale=0.01, size=count).tolist()
            file.writelines(f" {v:.16g} {ij} {kl}\n" for v, kl in zip(values, pairs, strict=False))
        file.writelines(f" {rng.normal():.16g} {ij}  0  0\n" for ij in pairs)
        file.write(" 1.5  0  0  0  0\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare FCIDUMP reading times with PySCF's.")
    parser.add_argument("--orbitals", type=int, default=110, help="default: %(default)s")
    parser.add_argument("--scratch", help="folder for the file (default: the temporary folder)")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        path = Path(folder, "FCIDUMP")
        write_random_file(path, options.orbitals)
        print(f"{options.orbitals} orbitals, {path.stat().st_size / 1e6:.1f} MB", flush=True)
        start = time.perf_counter()
        ours = read_fcidump(path)
        middle = time.perf_counter()
        theirs = fcidump.read(str(path), verbose=False)
        end = time.perf_counter()

    np.testing.assert_array_equal(ours.eri, theirs["H2"])
    np.testing.assert_array_equal(ours.h1e, theirs["H1"])
    print(f"pyscf_mcdfci              {middle - start:8.2f} s")
    print(f"pyscf.tools.fcidump.read  {end - middle:8.2f} s")
    print(f"ratio (PySCF / ours)      {(end - middle) / (middle - start):8.2f}")


if __name__ == "__main__":
    main()
