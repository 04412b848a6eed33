"""Wrote penalty.chk, with release 0.1.0 (commit b38bc47) installed."""

from pathlib import Path

import numpy as np
from pyscf import fci

from pyscf_mcdfci import MCDFCI

h1e, eri = -np.eye(7, k=1) - np.eye(7, k=-1), np.zeros((7,) * 4)
eri[(range(7),) * 4] = 4.0
solver = MCDFCI(chkfile=Path(__file__).parent / "penalty.chk", max_steps=2, verbose=0)
fci.addons.fix_spin_(solver, ss=0.75, shift=0.37).kernel(h1e, eri, 7, (4, 3))
