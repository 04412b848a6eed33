"""Checkpoints: resuming, refusing, and surviving kills and full disks."""

import errno
import io
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from oracles import active_space, exact_levels, hubbard, mean_field, rayleigh_quotient
from pyscf import fci

from pyscf_mcdfci import MCDFCI, CheckpointError, load
from pyscf_mcdfci._files import checkpoint as _checkpoint

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1.chk"
RING = (*hubbard(8, 4.0), 8, (4, 4))


def solve(problem, ci0=None, **options):
    solver = MCDFCI(**{"verbose": 4, "threads": 1, **options})
    solver.stdout = io.StringIO()
    solver.kernel(*problem, ci0=ci0)
    return solver


def log_of(solver):
    return solver.stdout.getvalue()


def nitrogen():
    return (*active_space("n2", "6-31g", 10, 10)[:2], 10, (5, 5))


def repair_checksum(path):
    content = path.read_bytes()
    checksum = b"crc32 %08x" % zlib.crc32(content[512:])
    path.write_bytes(re.sub(rb"crc32 \w{8}", checksum, content, count=1))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.chk"


@pytest.fixture
def saved(path):
    return solve(RING, chkfile=path, conv_tol=1e-2)


RESUME = """
import json, sys
import numpy as np
from pyscf_mcdfci import MCDFCI, load
solver = MCDFCI(conv_tol=1e-7, threads=2, verbose=0)
solver.kernel(*np.load(sys.argv[2]).values(), 10, (5, 5), ci0=load(sys.argv[1]))
first, last = solver.history[0], solver.history[-1]
print(json.dumps([solver.e_tot, solver.converged, first.energy, last.step]))
"""


def test_resumes_in_a_new_process_without_repeating_the_work(path, tmp_path):
    problem = nitrogen()
    first = solve(problem, chkfile=path, conv_tol=1e-5)
    unbroken = solve(problem, conv_tol=1e-7)
    np.savez(tmp_path / "integrals.npz", *problem[:2])
    command = [sys.executable, "-c", RESUME, path, tmp_path / "integrals.npz"]
    energy, converged, start, steps = json.loads(subprocess.check_output(command))
    assert converged
    assert energy == pytest.approx(unbroken.e_tot, abs=1e-7)
    assert start == pytest.approx(first.e_tot, abs=1e-10)
    assert steps <= unbroken.history[-1].step - first.history[-1].step / 2


@pytest.mark.parametrize("nelec", [(4, 4), (4, 3)])
def test_several_roots_resume(path, nelec):
    problem = (*active_space("n2", "6-31g", 8, 8)[:2], 8, nelec)
    first = solve(problem, chkfile=path, nroots=4, conv_tol=1e-3)
    checkpoint = load(path)
    assert checkpoint.e_tot == pytest.approx(first.e_tot, abs=1e-12)
    resumed = solve(problem, checkpoint, nroots=4)
    assert "resumes from the checkpoint" in log_of(resumed)
    assert np.all(resumed.history[0].energy <= first.e_tot + 1e-10)
    assert resumed.e_tot == pytest.approx(solve(problem, nroots=4).e_tot, abs=2e-8)


def test_resumes_with_a_fixed_spin(path):
    def triplet(ci0, **options):
        solver = fci.addons.fix_spin_(MCDFCI(verbose=0, chkfile=path, **options), ss=2)
        return solver.kernel(*RING, ci0=ci0)[0]

    triplet(None, conv_tol=1e-2)
    exact = fci.direct_spin1.kernel(*RING[:3], (5, 3), nroots=3)[0][0]
    assert triplet(load(path)) == pytest.approx(exact, abs=3e-8)


def test_resumes_above_64_orbitals(path):
    eri = np.zeros((70 * 71 // 2,) * 2)
    on_site = np.cumsum(np.arange(1, 71)) - 1
    eri[on_site, on_site] = 2.0
    h1e = np.diag(np.arange(70.0)[::-1] / 5) - np.eye(70, k=1) - np.eye(70, k=-1)
    problem = (h1e, eri, 70, (1, 1))
    solve(problem, chkfile=path, conv_tol=1e-4)
    assert solve(problem, load(path)).e_tot == pytest.approx(solve(problem).e_tot, abs=2e-8)


def test_a_short_stop_is_saved(path):
    solver = solve(RING, chkfile=path, max_steps=2)
    checkpoint = load(path)
    assert solver.stop_reason == "max_steps"
    assert checkpoint.error_estimate == solver.error_estimate
    assert checkpoint.e_tot == pytest.approx(solver.e_tot, abs=1e-12)
    energy = rayleigh_quotient(*RING[:2], checkpoint.ci, *RING[2:])
    assert energy == pytest.approx(solver.e_tot, abs=1e-10)


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_steps": 0}])
def test_a_resumed_run_that_stops_at_once_loses_nothing(path, limit):
    first = solve(nitrogen(), chkfile=path, conv_tol=1e-4)
    solve(nitrogen(), load(path), chkfile=path, **limit)
    assert load(path).e_tot <= first.e_tot + 1e-10


def test_other_integrals_are_a_guess(path, saved):
    problem = (*hubbard(8, 5.0), *RING[2:])
    solver = solve(problem, load(path), verbose=3)
    assert "other integrals" in log_of(solver)
    assert solver.e_tot == pytest.approx(fci.direct_spin1.kernel(*problem)[0], abs=3e-8)


@pytest.mark.parametrize(("norb", "nelec"), [(6, (4, 4)), (8, (3, 3)), (8, (5, 3))])
def test_another_size_is_refused(path, saved, norb, nelec):
    with pytest.raises(ValueError, match=r"checkpoint is for \(4, 4\) electrons in 8 orbitals"):
        solve((*hubbard(norb, 4.0), norb, nelec), load(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-1], "damaged"),
        (lambda content: content[:512], "damaged"),
        (lambda content: content + b"\0", "damaged"),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], "damaged"),
        (lambda content: content.replace(b"version 1", b"version 3", 1), "newer pyscf-mcdfci"),
        (lambda content: content[512:], "not an MCDFCI checkpoint"),
        (lambda content: b"", "not an MCDFCI checkpoint"),
    ],
)
def test_bad_files_are_refused(path, change, message):
    path.write_bytes(change(FORMAT_1.read_bytes()))
    with pytest.raises(CheckpointError, match=message):
        load(path)


def test_a_foreign_file_is_never_overwritten(path):
    with h5py.File(path, "w") as file:
        file["scf/e_tot"] = -1.0
    content = path.read_bytes()
    with pytest.raises(ValueError, match="no MCDFCI checkpoint"):
        solve(RING, chkfile=path)
    assert path.read_bytes() == content


def test_a_missing_folder_is_refused_at_once(path):
    with pytest.raises(ValueError, match="folder that exists"):
        solve(RING, chkfile=path / "run.chk")


def test_format_1_opens_whole():
    """The file holds the three lowest states of this problem, converged, with ecore=1.5."""
    problem = (*hubbard(6, 4.0), 6, (3, 3))
    levels = exact_levels(*problem)[:3]
    checkpoint = load(FORMAT_1)
    assert (checkpoint.norb, checkpoint.nelec) == problem[2:]
    assert checkpoint.e_tot == pytest.approx(levels + 1.5, abs=1e-10)
    assert np.all(checkpoint.error_estimate < 1e-8)
    energies = [rayleigh_quotient(*problem[:2], ci, *problem[2:]) for ci in checkpoint.ci]
    assert energies == pytest.approx(levels, abs=1e-10)
    assert all(part.products is not None for part in _checkpoint.saved_solution(checkpoint).parts)
    resumed = solve(problem, checkpoint, nroots=3)
    assert "resumes from the checkpoint" in log_of(resumed)
    assert resumed.e_tot == pytest.approx(levels, abs=1e-10)


# Forks writers that rewrite the checkpoint without pause, and kills each at another moment.
KILLER = """
import glob, os, random, signal, sys, time
from pyscf_mcdfci import load
from pyscf_mcdfci._files import checkpoint as _checkpoint
path, good, caught = sys.argv[1], load(sys.argv[1]), 0
random.seed(0)
while caught < 10:
    if (child := os.fork()) == 0:
        while True:
            _checkpoint.write_checkpoint(path, good)
    time.sleep(random.uniform(0, 0.05))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    assert load(path).ci.tobytes() == good.ci.tobytes()
    caught += bool(glob.glob(path + ".*"))
"""


def test_kill_9_during_writes_leaves_the_last_good_file(path, saved):
    subprocess.run([sys.executable, "-c", KILLER, path], check=True)
    assert load(path).e_tot == pytest.approx(saved.e_tot, abs=1e-12)
    assert len(os.listdir(path.parent)) == 2
    assert solve(RING, load(path), chkfile=path).converged
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("limit", [0, 600, 5000, 20000])
def test_a_file_size_limit_does_not_end_the_calculation(path, saved, limit, capsys):
    content = path.read_bytes()
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:  # capsys keeps the warning on stderr out of any file
        solver = solve(RING, chkfile=path, conv_tol=1e-4)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert solver.converged
    assert "could not write the checkpoint" in log_of(solver)
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]


FULL_DISK = """
import os, shutil, sys
import numpy as np
from pyscf_mcdfci import MCDFCI, load
path = shutil.copy(sys.argv[1], sys.argv[2])
solver = MCDFCI(chkfile=path, conv_tol=1e-4)
solver.kernel(*np.load(sys.argv[3]).values(), 8, (4, 4))
assert solver.converged and load(path).norb == 6 and len(os.listdir(sys.argv[2])) == 1
"""


def test_a_full_disk_does_not_end_the_calculation(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    size = FORMAT_1.stat().st_size + 8192
    mount = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, disk]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("mounting a private tmpfs is not permitted")
    np.savez(tmp_path / "ring.npz", *RING[:2])
    command = [*private, sys.executable, "-c", FULL_DISK, FORMAT_1, disk, tmp_path / "ring.npz"]
    output = subprocess.check_output(command, text=True)
    assert "could not write the checkpoint" in output
    assert os.strerror(errno.ENOSPC) in output


def test_fuzzed_bytes_are_refused_or_harmless(path):
    random, content, good = np.random.default_rng(0), FORMAT_1.read_bytes(), load(FORMAT_1)
    refused = 0
    for _ in range(400):
        changed = bytearray(content)
        start = random.integers(random.choice([60, 600, len(content)]))
        changed[start : start + random.integers(4)] = random.bytes(random.integers(4))
        path.write_bytes(changed[: random.choice([None, None, random.integers(len(content))])])
        try:
            assert np.array_equal(load(path).e_tot, good.e_tot)
        except CheckpointError:
            refused += 1
    assert refused > 300


def _changed_array(random, array):
    array, flat = array.copy(), array.reshape(-1).copy()
    one, other = random.integers(len(array), size=2)
    place = random.integers(flat.size)
    kind = random.integers(8)
    if kind == 0:
        array[one] = array[other]
    elif kind == 1:
        array[[one, other]] = array[[other, one]]
    elif kind == 2:
        array[one] = np.flip(array[one])
    elif kind == 3:
        flat.view(np.uint64)[place] ^= np.uint64(1) << np.uint64(random.integers(64))
        return flat.reshape(array.shape)
    elif kind == 4 and array.dtype.kind == "f":
        array[one] = random.choice([0, -1, 1e300, np.nan, np.inf])
    elif kind == 5:
        return array * array.dtype.type(random.choice([0, 2]))
    elif kind == 6:
        return [array[:one], flat, array[None], np.concatenate([array] * 2)][random.integers(4)]
    elif kind == 7:
        return array.astype(random.choice(["i8", "c16", "S8", ">f8"]))
    return array


def _mutate(random, file):
    names = []
    file.visit(names.append)
    name = random.choice(["/", *names])
    item = file[name]
    if isinstance(item, h5py.Group) and len(item.attrs) and random.random() < 0.8:
        values = [0, 1, -1, 7, 2**62, np.inf, np.nan, "x", [], [3, 3], [5, 3], [3, 5], [4, 4, 4]]
        item.attrs[random.choice(list(item.attrs))] = values[random.integers(len(values))]
    elif name != "/":
        array = item[...] if isinstance(item, h5py.Dataset) else np.zeros(2)
        del file[name]
        kind = random.integers(16)
        if kind == 0:
            file[name] = h5py.SoftLink("/" + name)
        elif kind == 1:
            file.create_dataset(name, (2**40, *array.shape[1:]), array.dtype, chunks=True)
        elif kind == 2:
            file.create_group(name)
        elif kind > 3:
            file[name] = _changed_array(random, array)


def test_fuzzed_fields_are_refused_or_give_a_valid_result(path):
    problem = (*active_space("h2o", "6-31g", 8, 8)[:2], 8, (4, 4))
    options = {"orbsym": mean_field("h2o", "6-31g", True).get_orbsym()[1:9], "wfnsym": 0}
    solve(problem, chkfile=path, nroots=2, max_steps=3, **options)
    random, content, refused = np.random.default_rng(0), path.read_bytes(), 0
    for _ in range(150):
        path.write_bytes(content)
        with h5py.File(path, "r+") as file:
            _mutate(random, file)
        repair_checksum(path)
        try:
            checkpoint = load(path)
        except CheckpointError:
            refused += 1
            continue
        if (checkpoint.norb, checkpoint.nelec) == problem[2:]:
            solver = solve(problem, checkpoint, nroots=2, max_steps=1, verbose=0, **options)
            energies = [rayleigh_quotient(*problem[:2], ci, *problem[2:]) for ci in solver.ci]
            assert solver.e_tot == pytest.approx(energies, abs=1e-9)
    assert 70 < refused < 135


@pytest.mark.parametrize("flipped", [False, True])
def test_a_repeated_determinant_is_refused(path, saved, flipped):
    with h5py.File(path, "r+") as file:
        rows = file["sectors/0/determinants"]
        rows[-1] = rows[0][::-1] if flipped else rows[0]
    repair_checksum(path)
    with pytest.raises(CheckpointError, match="bad determinants"):
        load(path)


def test_stale_products_are_computed_again(path, saved):
    with h5py.File(path, "r+") as file:
        file["sectors/0/products"][...] *= 2
    repair_checksum(path)
    resumed = solve(RING, load(path), max_steps=0)
    assert resumed.e_tot == pytest.approx(saved.e_tot, abs=1e-8)  # tiny coefficients are dropped
    exact = resumed.energy(*RING[:2], resumed.ci, *RING[2:4])
    assert resumed.e_tot == pytest.approx(exact, abs=1e-10)
