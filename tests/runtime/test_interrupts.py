"""SIGINT and SIGTERM, in Python and in the command. The signals are real, the moments chosen."""

import json
import signal
import subprocess
import sys

import pytest
from oracles import active_space, hubbard, mean_field, rayleigh_quotient
from pyscf import mcscf
from pyscf.tools import fcidump

from pyscf_mcdfci import MCDFCI, load
from pyscf_mcdfci._cli import main, run, signals, states
from pyscf_mcdfci._files import checkpoint as _checkpoint
from pyscf_mcdfci._files.atomic import QuietFile
from pyscf_mcdfci._sector.descent import Descent

RING = (*hubbard(8, 4.0), 8, (4, 4))


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def ring_file(tmp_path):
    fcidump.from_integrals(tmp_path / "ring", *RING)
    return str(tmp_path / "ring")


def ctrl_c_at(step):
    def callback(record):
        if record.step >= step:
            signal.raise_signal(signal.SIGINT)

    return callback


def signal_before(monkeypatch, owner, name, number):
    original = getattr(owner, name)

    def signalled(*args, **kwargs):
        signal.raise_signal(number)
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, signalled)


@pytest.mark.parametrize("nroots", [1, 3])
def test_ctrl_c_leaves_the_attributes_and_the_checkpoint_valid(tmp_path, nroots):
    problem = (*active_space("n2", "6-31g", 10, 10)[:2], 10, (5, 5))
    solver = MCDFCI(nroots=nroots, chkfile=tmp_path / "chk", callback=ctrl_c_at(3), verbose=0)
    with pytest.raises(KeyboardInterrupt):
        solver.kernel(*problem)
    assert (solver.stop_reason, solver.converged) == ("interrupted", False)
    for result in (solver, load(tmp_path / "chk")):
        vectors = result.ci if nroots > 1 else [result.ci]
        energies = [rayleigh_quotient(*problem[:2], ci, *problem[2:]) for ci in vectors]
        assert result.e_tot == pytest.approx(energies if nroots > 1 else energies[0], abs=1e-10)
    solver.set(callback=None, conv_tol=1e-4).kernel(*problem, ci0=load(tmp_path / "chk"))
    assert solver.converged


def test_ctrl_c_early_in_a_resumed_run_keeps_the_checkpoint(tmp_path, monkeypatch, as_if_large):
    path = tmp_path / "chk"
    energy, _ = MCDFCI(chkfile=path, conv_tol=1e-4, verbose=0).kernel(*RING)
    signal_before(monkeypatch, Descent, "advance", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        MCDFCI(chkfile=path, verbose=0).kernel(*RING, ci0=load(path))
    assert load(path).e_tot <= energy + 1e-10


def test_ctrl_c_stops_an_enclosing_casscf():
    mc = mcscf.CASSCF(mean_field("n2", "6-31g"), 8, 8)
    mc.fcisolver = MCDFCI(mc.mol, callback=ctrl_c_at(1))
    with pytest.raises(KeyboardInterrupt):
        mc.kernel()
    assert mc.fcisolver.stop_reason == "interrupted"
    assert not mc.converged


def test_ctrl_c_inside_hdf5_is_raised_and_harms_no_file(tmp_path, monkeypatch):
    path = tmp_path / "chk"
    energy, _ = MCDFCI(chkfile=path, max_steps=1, verbose=0).kernel(*RING)
    signal_before(monkeypatch, QuietFile, "write", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        _checkpoint.write_checkpoint(str(path), load(path))
    assert load(path).e_tot == pytest.approx(energy, abs=1e-12)
    assert list(tmp_path.iterdir()) == [path]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_prints_its_result_on_a_signal(tmp_path, number):
    fcidump.from_integrals(tmp_path / "ring", *hubbard(16, 4.0), 16, 16)  # far too large to finish
    command = [sys.executable, "-m", "pyscf_mcdfci", "ring", "--json", "--chkfile", "chk"]
    with subprocess.Popen(
        [*command, "--threads", "1", "--max-time", "60"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        headers = (line for line in process.stderr if "est. error" in line)
        assert next(headers)
        process.stderr.readline()  # the first row
        process.send_signal(number)
        output, errors = process.communicate()
    result = json.loads(output)
    assert (process.returncode, result["stop_reason"]) == (3, "interrupted")
    assert "Traceback" not in errors
    assert load(tmp_path / "chk").e_tot == pytest.approx(result["energy"], abs=1e-10)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("stage", ["read_fcidump", "starting_checkpoint"])
def test_a_signal_before_any_result_ends_cleanly(ring_file, monkeypatch, capsys, stage, number):
    signal_before(monkeypatch, run, stage, number)
    assert main([ring_file, "--json"]) == 128 + number
    output, errors = capsys.readouterr()
    assert (output, errors) == ("", f"mcdfci: stopped by {number.name} before there was a result\n")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("owner", "stage"), [(states, "spin_squares"), (MCDFCI, "pt2"), (MCDFCI, "_publish")]
)
def test_a_signal_after_the_descent_keeps_the_energy(ring_file, monkeypatch, capsys, owner, stage):
    expected, _ = MCDFCI(verbose=0, conv_tol=1e-4).kernel(*RING)
    signal_before(monkeypatch, owner, stage, signal.SIGTERM)
    assert main([ring_file, "--json", "--pt2", "--conv-tol", "1e-4"]) == 3
    result = json.loads(capsys.readouterr().out)
    assert result["energy"] == pytest.approx(expected, abs=1e-4)
    assert result["pt2"] is None


def test_only_a_deliberate_second_ctrl_c_raises_again(monkeypatch):
    with signals.StopSignals() as stop:
        monkeypatch.setattr(signals, "_ECHO_SECONDS", float("inf"))
        with pytest.raises(KeyboardInterrupt), stop.interruptible():
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGINT)
        monkeypatch.setattr(signals, "_ECHO_SECONDS", -1)
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert stop.received == signal.SIGTERM
