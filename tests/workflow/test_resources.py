import pytest

from bidsapp.workflow.resources import available_cpus


@pytest.mark.parametrize(("quota", "limit"), [("50000 100000", 1), ("max 100000", 10_000)])
def test_cgroup_quota_caps_the_cores(tmp_path, quota, limit):
    (tmp_path / "cpu.max").write_text(quota)
    assert available_cpus(tmp_path / "cpu.max") == min(limit, available_cpus(tmp_path / "absent"))
