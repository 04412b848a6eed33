"""The command's flags and its help."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

from .. import __version__
from .._files.fcidump import ANY_IRREP
from .._runtime.advice import OptionError
from .._runtime.settings import MAX_ROOTS

_DESCRIPTION = "Full configuration interaction for a FCIDUMP file, by multi-coordinate descent."
_EPILOG = """\
examples:
  mcdfci FCIDUMP
  mcdfci FCIDUMP --conv-tol 1e-5 --max-memory 16000 --extrapolate
  mcdfci FCIDUMP --orbitals optimised --rdm 2 --output rdm.h5
  mcdfci FCIDUMP --nroots 3 --irrep any --multiplicity 1 --json > result.json
  mcdfci FCIDUMP --chkfile run.chk --resume --max-time 84000    (a job that is requeued)
  mpiexec -n 4 mcdfci --mpi FCIDUMP --threads 32

SIGINT (Ctrl-C) and SIGTERM stop the run, write the checkpoint and print the result so far.

exit status:
  0 converged    3 stopped short, with a valid result    2 bad input
  130 or 143 stopped by SIGINT or SIGTERM before there was a result"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message} (see mcdfci --help)")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Raises OptionError for bad flags."""
    parser = _Parser(
        prog="mcdfci",
        usage="mcdfci FILE [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a later flag must not change what a job script means
    )
    parser.add_argument("file", metavar="FILE", help="the FCIDUMP file, plain or compressed")
    parser.add_argument("--version", action="version", version=f"mcdfci {__version__}")
    for add_group in (_add_limits, _add_state, _add_checkpoints, _add_output, _add_method):
        add_group(parser)
    options = parser.parse_args(argv)
    if options.resume and options.chkfile is None:
        parser.error("--resume needs --chkfile, the checkpoint to continue from")
    if options.rdm is not None and options.output is None:
        parser.error("--rdm needs --output, the HDF5 file to write")
    if options.output is not None and options.rdm is None:
        parser.error("--output needs --rdm 1 or --rdm 2, the density matrices to write")
    return options


def _add_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy and resources").add_argument
    add(
        "--conv-tol",
        type=_number(),
        metavar="X",
        help="how far above the exact energy the result may lie, in hartree "
        "(default: 1e-8 up to 2e7 determinants in the full space, else 1e-4)",
    )
    add(
        "--orbitals",
        type=lambda word: word.replace("optimized", "optimised"),
        choices=("given", "optimised"),
        default="given",
        help="'optimised' rotates the orbitals among themselves to make the vector short; only "
        "the printed determinants then refer to other orbitals than the file's",
    )
    add(
        "--max-memory",
        type=_number(),
        metavar="MB",
        help="for the whole process (default: PYSCF_MAX_MEMORY, else 4000)",
    )
    add("--max-time", type=_number(zero=True), metavar="SECONDS", help="stop after this time")
    add("--max-steps", type=_count(0), metavar="N", help="stop after this many block steps")
    add(
        "--threads",
        type=_count(1, 1024),
        metavar="N",
        help="changes the time, not the result (default: OMP_NUM_THREADS, else all cores)",
    )
    add(
        "--mpi",
        action="store_true",
        help="under mpiexec, spread the calculation over all ranks; --max-memory and --threads "
        "then hold for each",
    )


def _add_state(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("states").add_argument
    add("--nroots", type=_count(1, MAX_ROOTS), default=1, metavar="N", help="number of states")
    add("--nelec", type=_count(0), metavar="N", help="number of electrons, in place of NELEC")
    add("--ms2", type=int, metavar="N", help="N(alpha) - N(beta), in place of MS2")
    add(
        "--irrep",
        type=_irrep,
        metavar="N|any",
        help="the irrep, numbered as in ORBSYM, in place of ISYM; 'any' takes the lowest states "
        "over all irreps",
    )
    add(
        "--multiplicity",
        type=_count(1),
        metavar="2S+1",
        help="total spin: 1 singlet, 2 doublet, 3 triplet, ... (default: any that MS2 allows)",
    )


def _add_checkpoints(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--chkfile", metavar="F", help="checkpoint to write, at intervals and at every stop")
    add(
        "--resume",
        action="store_true",
        help="continue from --chkfile, or start afresh if it does not exist yet",
    )


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--pt2", action="store_true", help="add the Epstein-Nesbet second-order correction")
    add("--extrapolate", action="store_true", help="add an estimate of the exact energy")
    add(
        "--rdm",
        type=int,
        choices=(1, 2),
        help="write each root's one-body density matrix, or its one- and two-body ones",
    )
    add("--output", metavar="F.h5", help="the HDF5 file for --rdm")
    add("--plot", metavar="F", help="draw the convergence to a .png, .pdf or .svg file")
    add = group.add_mutually_exclusive_group().add_argument
    add("-q", "--quiet", action="store_true", help="no progress on standard error, only warnings")
    add("-v", "--verbose", action="store_true", help="the options, and a table of the progress")


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method (automatic by default)").add_argument
    add(
        "--scheme",
        choices=("tuned", "paper"),
        default="tuned",
        help="'paper' selects and compresses exactly as in arXiv:2411.07565",
    )
    add("--block-size", type=_count(1), metavar="K", help="determinants moved in one step")
    add(
        "--tau",
        type=_number(zero=True),
        metavar="X",
        help="compression threshold, for the normalised vector",
    )
    add(
        "--step-tol",
        type=_number(zero=True),
        metavar="X",
        help="stop when the moving average of the step norm falls below this",
    )


def _number(zero: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (zero and value == 0)):
            wanted = "a number that is not negative" if zero else "a positive number"
            raise argparse.ArgumentTypeError(f"give {wanted}, not {text!r}")
        return value

    return number


def _count(least: int, most: int | None = None) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= (most or 2**62)):
            bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"give a whole number {bounds}, not {text!r}")
        return int(text)

    return count


def _irrep(text: str) -> int | str:
    if text.lower() == ANY_IRREP:
        return ANY_IRREP
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a number as in ORBSYM, or 'any', not {text!r}")
    return int(text)
