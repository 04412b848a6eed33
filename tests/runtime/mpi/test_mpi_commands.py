"""The command and the examples under mpiexec."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from launching import BIN, PATIENT
from oracles import active_space
from pyscf import fci, gto, scf
from pyscf.tools import fcidump

from pyscf_mcdfci import load

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
def dump(tmp_path):
    h1e, eri, ecore = active_space("n2", "6-31g", 9, 8)
    fcidump.from_integrals(str(tmp_path / "FCIDUMP"), h1e, eri, 9, 8, ecore)
    return tmp_path / "FCIDUMP", fci.direct_spin1.kernel(h1e, eri, 9, 8, ecore=ecore)[0]


def test_the_slurm_script(launcher, dump, tmp_path):
    """A stand-in for srun starts two ranks, and asks for JSON, which has to come once."""
    path, exact = dump
    srun = tmp_path / "srun"
    srun.write_text(
        f'#!/bin/sh\nshift 2\nexec {launcher.path} -n 2 {BIN}/python -m pyscf_mcdfci "$@" --json'
    )
    srun.chmod(0o755)
    slurm = {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "2000"}
    done = subprocess.run(
        ["bash", EXAMPLES / "slurm.sh", path],
        env={
            **launcher.environment,
            **slurm,
            "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        },
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    root = json.loads(done.stdout)
    assert 0 <= root["energy"] - exact < 1.5e-5
    assert root["extrapolated_energy"] == pytest.approx(exact, abs=2e-6)
    assert load(f"{path}.chk").e_tot == pytest.approx(root["energy"], abs=1e-10)


def test_ctrl_c_leaves_the_output_and_a_checkpoint(launcher, tmp_path):
    h1e, eri, ecore = active_space("n2", "6-31g", 16, 10)
    path, saved = tmp_path / "FCIDUMP", tmp_path / "saved.chk"
    fcidump.from_integrals(str(path), h1e, eri, 16, 10, ecore)
    flags = ["--mpi", path, "--json", "--conv-tol", "1e-9", "--chkfile", saved]
    flags += ["--step-tol", "0"]  # the dense solver would finish before the signal comes
    done = launcher.run(
        2, "-m", "pyscf_mcdfci", *flags, interrupt_after="determinants", environment=PATIENT
    )
    (found,) = re.findall(r'"energy": (\S+),', done.stdout)
    assert '"interrupted"' in done.stdout
    assert load(saved).e_tot == pytest.approx(float(found), abs=1e-10)


def test_a_missing_file_is_reported_once(launcher, tmp_path):
    done = launcher.run(2, "-m", "pyscf_mcdfci", "--mpi", tmp_path / "absent")
    assert done.returncode != 0 and done.stderr.count("absent") == 1


def test_the_casscf_example(launcher):
    done = launcher.run(2, EXAMPLES / "mpi_casscf.py")
    (energy,) = re.findall(r"CASSCF energy = (\S+)", done.stdout)
    assert float(energy) == pytest.approx(-109.015943955, abs=1e-6)  # with pyscf.fci


def test_the_scan_example(launcher, tmp_path):
    done = launcher.run(2, "-m", "mpi4py.futures", EXAMPLES / "mpi_scan.py", cwd=tmp_path)
    energies = [float(row.split()[1]) for row in done.stdout.splitlines()[1:]]
    mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 3.0", basis="6-31g", verbose=0)).run()
    assert len(energies) == 4
    assert energies[-1] == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-6)
