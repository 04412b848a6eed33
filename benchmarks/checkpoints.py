"""What checkpoints cost: their size, and the time to write, load and resume one.

The system is N2 in cc-pVDZ. Beside each write stands that of as many plain bytes, synced too.
"""

import argparse
import os
import tempfile
from pathlib import Path

from measuring import seconds_of
from pyscf import gto, scf

from pyscf_mcdfci import MCDFCI, load
from pyscf_mcdfci._files.checkpoint import write_checkpoint


def write_plain(path: Path, content: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def row(mf: scf.hf.SCF, size: float, path: Path) -> str:
    solver = MCDFCI(mf, conv_tol=1e-9, chkfile=path, callback=lambda record: record.ndet >= size)
    solving, _ = seconds_of(solver.run)
    loading, checkpoint = seconds_of(lambda: load(path))
    writing, _ = seconds_of(lambda: write_checkpoint(str(path), checkpoint))
    content = path.read_bytes()
    plain, _ = seconds_of(lambda: write_plain(path.with_suffix(".plain"), content))
    resumed = MCDFCI(mf, conv_tol=1e-9, max_steps=1)
    resuming, _ = seconds_of(lambda: resumed.kernel(ci0=checkpoint))
    times = " | ".join(f"{seconds:.2f}" for seconds in (solving, writing, plain, loading, resuming))
    return f"| {solver.ndet:,} | {len(content) / 1e6:.1f} | {times} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[3e5, 3e6], help="determinants")
    parser.add_argument("--folder", help="on the disk to be measured (default: a temporary one)")
    options = parser.parse_args()
    mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run()
    print("| Determinants | MB | Solve/s | Write/s | Plain write/s | Load/s | Resume, one step/s |")
    print("| --- " * 7 + "|")
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for size in options.sizes:
            print(row(mf, size, Path(folder, "run.chk")), flush=True)


if __name__ == "__main__":
    main()
