"""max_memory holds for the whole process, so each case gets a process of its own."""

import json
import re
import subprocess
import sys
import textwrap

import pytest
from oracles import active_space

from pyscf_mcdfci import MCDFCI

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

PRELUDE = """
import json, resource
import numpy as np
from pyscf import ao2mo, gto, lib, scf
from pyscf_mcdfci import MCDFCI

def megabytes(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) * 1024e-6

mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry="D2h", verbose=0)
mf = scf.RHF(mol).run()
h1e = mf.mo_coeff.T @ mf.get_hcore() @ mf.mo_coeff
eri = ao2mo.restore(1, ao2mo.kernel(mf._eri, mf.mo_coeff), 18)
"""


def in_fresh_process(code):
    run = subprocess.run(
        [sys.executable, "-c", PRELUDE + textwrap.dedent(code)], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1]), run.stdout + run.stderr


@pytest.mark.parametrize("nroots", [1, 2])
def test_the_budget_is_kept_and_used(nroots):
    result, output = in_fresh_process(f"""
        limit = megabytes("VmRSS") + 60
        solver = MCDFCI(mf, conv_tol=1e-10, max_memory=limit, nroots={nroots}, threads=2, verbose=2)
        solver.run()
        used = max(record.memory for record in solver.history)
        ci = solver.ci if {nroots} == 1 else solver.ci[0]
        dm1, dm2 = solver.make_rdm12(ci, 18, 14)
        rebuilt = mol.energy_nuc() + np.vdot(h1e, dm1) + np.vdot(eri, dm2) / 2
        peak = max(megabytes("VmHWM"), used)  # the kernel's mark can lag a sample slightly
        print(json.dumps(dict(
            peak=peak / limit, used=used / limit, reason=solver.stop_reason,
            mismatch=rebuilt - np.min(solver.e_tot), error=np.min(solver.error_estimate))))
    """)
    assert result["reason"] == "max_memory"
    assert "raise max_memory" in output
    assert 0.8 <= result["used"] <= result["peak"] <= 1
    assert result["mismatch"] == pytest.approx(0, abs=1e-9)
    assert result["error"] < 2e-3


def test_a_budget_too_small_is_refused_with_the_amount_needed():
    h1e, eri, _ = active_space("h2o", "sto-3g", 6, (4, 4))
    with pytest.raises(MemoryError, match="max_memory=20 MB") as refusal:
        MCDFCI(max_memory=20).kernel(h1e, eri, 6, 8)
    needed = int(re.search(r"at least (\d+) MB", str(refusal.value))[1])
    assert MCDFCI(max_memory=needed, verbose=0).run(h1e, eri, 6, 8).converged


def test_a_failed_allocation_is_an_exception():
    result, _ = in_fresh_process("""
        solver = MCDFCI(mf, conv_tol=1e-2, threads=2).run()
        resource.setrlimit(resource.RLIMIT_AS, (int((megabytes("VmSize") + 60) * 1e6), -1))
        try:
            solver.run(conv_tol=1e-10)
        except MemoryError:
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
            print(json.dumps(MCDFCI(mf, conv_tol=1e-2).run().converged))
    """)
    assert result is True


def test_a_thousand_solves_leak_nothing():
    growth, _ = in_fresh_process("""
        def solve(times):
            for _ in range(times):
                solver = MCDFCI(verbose=0, dense_limit=0, orbsym=mf.get_orbsym()[4:9], wfnsym=0)
                solver.kernel(h1e[4:9, 4:9], eri[4:9, 4:9, 4:9, 4:9], 5, (3, 3))
                solver.make_rdm12(solver.ci, 5, 6)
            return megabytes("VmRSS")
        warm = solve(50)
        print(solve(1000) - warm)
    """)
    assert growth < 2
