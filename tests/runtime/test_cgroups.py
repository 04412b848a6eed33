"""Limits of cgroups, read from mock files laid out as the kernel's are."""

import pytest

from pyscf_mcdfci._runtime import cgroups, memory

MB = 10**6
OWN = 100  # MB that the process holds
TASK = "slurm/job_7/step_0/task_0"


class Machine:
    def __init__(self, folder, version):
        self.folder, self.version, self.top = folder, version, folder / "sys fs"
        (self.top / TASK).mkdir(parents=True)
        self.mount("/")

    def mount(self, root):
        top, own = str(self.top).replace(" ", "\\040"), f"{root.rstrip('/')}/{TASK}"
        mounts = [
            "22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw",
            f"30 22 0:25 / {self.folder}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
            f"31 22 0:26 {root} {top} rw shared:9 - "
            + ("cgroup cgroup rw,memory" if self.version == 1 else "cgroup2 cgroup2 rw"),
        ]
        (self.folder / "mountinfo").write_text("\n".join(mounts) + "\n")
        lines = f"5:cpu,cpuacct:/\n4:memory:{own}\n0::/\n" if self.version == 1 else f"0::{own}\n"
        (self.folder / "cgroup").write_text(lines)

    def limit(self, path, limit, held=OWN, cache=0, shared=0):
        if self.version == 1:
            name, value = "memory.limit_in_bytes", limit * MB if limit else 2**63 - 4096
            fields = {"rss": 0, "total_cache": cache + shared, "total_rss": held}
            fields |= {"total_rss_huge": held, "total_shmem": shared}
        else:
            name, value = "memory.max", limit * MB if limit else "max"
            fields = {"anon": held, "file": cache + shared, "shmem": shared, "anon_thp": held}
        (self.top / path / name).write_text(f"{value}\n")
        statistics = "".join(f"{field} {size * MB}\n" for field, size in fields.items())
        (self.top / path / "memory.stat").write_text(statistics)

    def start_tasks(self, count):
        for task in range(count):
            folder = (self.top / TASK).with_name(f"task_{task}")
            folder.mkdir(exist_ok=True)
            (folder / "cgroup.procs").write_text(f"{1000 + task}\n")


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
def machine(request, tmp_path, monkeypatch):
    for name in cgroups._LOCAL_RANKS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(memory, "_cgroups", lambda: cgroups.limiting_cgroups(tmp_path))
    monkeypatch.setattr(memory, "_resident_and_shared", lambda: ((OWN + 40) * MB, 40 * MB))
    return Machine(tmp_path, request.param)


def test_a_limit_that_does_not_bind_changes_nothing(machine):
    machine.limit(TASK, None)
    assert memory.effective_limit(1e30) == (1e30, None)
    machine.limit("slurm", 8000)
    assert memory.effective_limit(4000.5) == (4000.5, None)


@pytest.mark.parametrize("tightest", [TASK, "slurm/job_7", "."])
def test_the_tightest_ancestor_rules(machine, tightest):
    for path in (TASK, "slurm/job_7", "slurm", "."):
        machine.limit(path, 1000 if path == tightest else 3000)
    limit, reason = memory.effective_limit(4000)
    assert limit == 950
    assert "cgroup allows 1000 MB" in reason and "from 4000 to 950 MB" in reason


def test_other_processes_and_shared_memory_count_and_the_page_cache_does_not(machine):
    machine.limit("slurm/job_7", 1000, held=OWN + 200, cache=600, shared=50)
    assert memory.effective_limit(800)[0] == 700


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("OMPI_COMM_WORLD_LOCAL_SIZE", "4"),
        ("MPI_LOCALNRANKS", "4"),
        ("SLURM_STEP_TASKS_PER_NODE", "4(x12),3"),
    ],
)
def test_ranks_share_the_limit_of_a_job_but_not_that_of_a_task(machine, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    machine.start_tasks(4)
    machine.limit(TASK, 2000)
    assert memory.effective_limit(4000)[0] == 1900
    machine.limit("slurm/job_7", 4000, held=4 * OWN)
    limit, reason = memory.effective_limit(4000)
    assert limit == 950 and "4 ranks" in reason


def test_a_container_sees_only_its_part_of_the_tree(machine):
    machine.mount("/docker/4f2a")
    machine.limit(".", 2000)
    assert memory.effective_limit(4000)[0] == 1900
    if machine.version == 1:
        (machine.top / "memory.stat").write_text(f"hierarchical_memory_limit {1000 * MB}\n")
    else:
        (machine.top / "memory.high").write_text(f"{1000 * MB}\n")
    assert memory.effective_limit(4000)[0] == 950


def test_a_refusal_says_when_raising_max_memory_would_not_help(machine):
    machine.limit(TASK, 1000)
    for needed, blamed in ((500, False), (2000, True)):
        with pytest.raises(MemoryError) as refusal:
            memory.require_memory(300, needed * MB, "here")
        assert ("cgroup" in str(refusal.value)) == blamed


def test_a_system_without_cgroups_has_no_limits(tmp_path):
    assert cgroups.limiting_cgroups(tmp_path) == []
