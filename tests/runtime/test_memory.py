import pytest

from sfem.basics.errors import InputError
from sfem.runtime import memory
from sfem.runtime.memory import require_memory


def test_too_much_memory_is_refused():
    with pytest.raises(InputError, match="the factor needs about"):
        require_memory(1e18, "the factor")


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/slurm/job/step",
            "slurm/job/memory.max": "8000000000",
            "slurm/job/cpu.max": "150000 100000",
        }
        | {"slurm/job/step/memory.max": "max", "slurm/job/step/cpu.max": "max 100000"},
        {
            "self": "5:memory:/job\n3:cpu,cpuacct:/docker/1",
            "memory/job/memory.limit_in_bytes": "8000000000",
        }
        | {"cpu,cpuacct/cpu.cfs_quota_us": "75000", "cpu,cpuacct/cpu.cfs_period_us": "50000"},
    ],
    ids=["v2", "v1"],
)
def test_the_limits_of_any_enclosing_control_group_count(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(
        memory.psutil, "virtual_memory", lambda: type("Host", (), {"available": 10**12})
    )
    assert 1e9 < memory.available_memory() < 8e9
    assert memory.cpu_quota.__wrapped__() == 1.5
