"""The limits that Linux's control groups put on memory, as batch systems and containers set them.

A process is killed when its cgroup, or any ancestor, passes its limit with pages that cannot be
dropped. File contents in the page cache can be, so they count as free.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

_UNLIMITED = 2**62  # version 1 writes about 2**63 where version 2 writes "max"
# How the launchers of Open MPI, MPICH and Slurm tell the number of ranks on this machine.
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
# By type of file system. Above memory.high a process lives, but is slowed to a crawl.
_LIMIT_FILES = {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max", "memory.high")}
_HELD_FIELDS = {
    "cgroup": ("total_rss", "total_shmem"),
    "cgroup2": ("anon", "shmem", "pagetables", "kernel_stack", "slab_unreclaimable"),
}


@dataclass(frozen=True)
class Cgroup:
    limit: int  # bytes
    ranks: int  # that share the limit, this process included
    statistics: str  # the path of memory.stat
    held_fields: tuple[str, ...]

    def held_bytes(self) -> int:
        """What all its processes use now, and the kernel cannot take back."""
        text = _text(self.statistics)
        return sum(_field(text, name) or 0 for name in self.held_fields)


def limiting_cgroups(process: Path = Path("/proc/self")) -> list[Cgroup]:
    """Those with a limit, among this process's cgroups and their ancestors."""
    found = []
    for kind, top, inner in _memory_hierarchies(process):
        for folder in (top / part for part in (inner, *inner.parents)):
            values = [_text(folder / name).strip() for name in _LIMIT_FILES[kind]]
            limits = [int(value) for value in values if value.isdigit()]
            statistics = str(folder / "memory.stat")
            if folder == top:  # in a container there are ancestors out of sight
                limits.append(_field(_text(statistics), "hierarchical_memory_limit") or _UNLIMITED)
            if (limit := min(limits, default=_UNLIMITED)) < _UNLIMITED:
                found.append(Cgroup(limit, _ranks_in(folder), statistics, _HELD_FIELDS[kind]))
    return found


def _memory_hierarchies(process: Path) -> Iterator[tuple[str, Path, PurePosixPath]]:
    """The type of file system, where it is mounted, and this process's cgroup below that."""
    own = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind in own and (kind == "cgroup2" or "memory" in options):
            root, top = map(_unescaped, fields[3:5])
            if own[kind].is_relative_to(root) and ".." not in own[kind].parts:
                yield kind, Path(top), own[kind].relative_to(root)


def _ranks_in(folder: Path) -> int:
    """A cgroup may hold all ranks of the machine or, being that of one task, fewer."""
    launched = next((os.environ[name] for name in _LOCAL_RANKS if name in os.environ), "")
    # Slurm writes "4(x2),3" for two nodes with four ranks and one with three.
    ranks = max(map(int, re.findall(r"(?:^|,)(\d+)", launched)), default=1)
    if ranks > 1:
        lists = (_text(Path(inner, "cgroup.procs")) for inner, _, _ in os.walk(folder))
        ranks = min(ranks, sum(len(processes.split()) for processes in lists))
    return max(ranks, 1)


def _field(statistics: str, name: str) -> int | None:
    rest = f"\n{statistics}".partition(f"\n{name} ")[2]
    return int(rest.partition("\n")[0]) if rest else None


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(path: Path | str) -> str:
    """Empty if the file cannot be read."""
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.readall())
    except OSError:
        return ""
