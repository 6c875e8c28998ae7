import contextlib
import os

import pytest

from jlann._base import cores
from jlann._base.threads import map_chunks, supervised, thread_count


@pytest.fixture
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: None)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize(
    ("setting", "expected"), [("1", 1), (" 4,2", 4), ("64", 16), ("", 16), ("0", 16), ("-2", 16), ("many", 16)]
)
def test_omp_num_threads_caps_the_default_but_not_a_number_that_is_asked_for(
    sixteen_cores, monkeypatch, setting, expected
):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (thread_count(None), thread_count(8)) == (expected, 8)


def test_a_quota_caps_the_default(sixteen_cores, monkeypatch):
    monkeypatch.setattr(cores, "cpu_quota", lambda: 3)
    assert thread_count(None) == 3


def test_a_joblib_worker_keeps_to_its_share():
    joblib = pytest.importorskip("joblib")
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(thread_count)(None)]) == [1]
    joblib.externals.loky.get_reusable_executor(reuse=True).shutdown()


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/box", {"pod/box/cpu.max": "max 100000", "pod/cpu.max": "20000 100000"}, 1),
        ("0::/pod/box", {"pod/box/cpu.max": "300000 100000", "pod/cpu.max": "800000 100000"}, 3),
        (
            "5:cpuset:/\n4:cpu,cpuacct:/docker/1f",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("nonsense", {}, None),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == expected


def test_each_chunk_is_taken_once():
    taken = []
    map_chunks(lambda start, _: taken.append(start), 5000, 1, 8)
    assert sorted(taken) == list(range(5000))


def test_a_guard_can_stop_the_work_between_chunks():
    done = []

    @contextlib.contextmanager
    def guard():
        if len(done) == 3:
            raise InterruptedError
        yield

    with supervised(guard), pytest.raises(InterruptedError):
        map_chunks(lambda start, _: done.append(start), 10, 1, 1)
    assert done == [0, 1, 2]
    assert map_chunks(lambda start, _: start, 2, 1) == [0, 1]
