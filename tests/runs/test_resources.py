import pytest

from phaselift_cli.core import resources
from phaselift_cli.errors import InputError
from phaselift_cli.io.limits import check_memory

MIB = 2**20
LAYOUTS = {
    "version 2, limit on a parent group": (
        "0::/job/step",
        {
            "job/memory.max": 64 * MIB,
            "job/memory.stat": f"anon {16 * MIB}\nfile {40 * MIB}",
            "job/cpu.max": "50000 100000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "max 100000",
        },
    ),
    "version 2, throttled, with files in shared memory": (
        "0::/job",
        {
            "job/memory.max": "max",
            "job/memory.high": 64 * MIB,
            "job/memory.stat": f"anon {6 * MIB}\nfile {40 * MIB}\nshmem {10 * MIB}",
            "job/cpu.max": "100000 100000",
        },
    ),
    "version 1, in a container that sees its group as the root": (
        "4:memory:/docker/1\n2:cpuacct,cpu:/docker/1",
        {
            "memory/memory.limit_in_bytes": 64 * MIB,
            "memory/memory.stat": f"total_rss {16 * MIB}",
            "cpu,cpuacct/cpu.cfs_quota_us": 100000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_control_groups_bound_memory_and_cores(tmp_path, monkeypatch, layout):
    membership, files = LAYOUTS[layout]
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    assert resources.available_memory() == 48 * MIB
    assert resources.usable_cores() == 1
    assert resources.Share.of_machine(2) == resources.Share(2, 1, 24 * MIB)
    check_memory("frames", 47 * MIB)
    with pytest.raises(InputError, match=r"49.0 MiB of memory, and 48.0 MiB are available"):
        check_memory("frames", 49 * MIB)
