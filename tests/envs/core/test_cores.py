"""The count of cores, on made-up control groups of both of Linux's versions."""

import os

import pytest

from spectrum_envs.core import cores
from spectrum_envs.core.compile.threads import ThreadPool
from spectrum_experiments.board import machine


def first_version(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "10000000 100000\n"}, 64),
        ("0::/pod/job\n", {"pod/job/cpu.max": "800000 100000\n", "pod/cpu.max": "150000 50000\n"}, 3),
        ("0::/pod/job\n", {"other/cpu.max": "100000 100000\n"}, 64),
        ("5:memory:/a\n4:cpu,cpuacct:/docker/unseen\n", first_version("cpu,cpuacct", 400000), 4),
        ("1:cpu:/job\n0::/\n", first_version("cpu", -1) | first_version("cpu/job", 500000), 5),
        ("1:cpu:/\n", first_version("cpu", -1), 64),
        ("0::/\n", {"cpu.max": ""}, 64),
        (None, {}, 64),
    ],
)
def test_workers_and_threads_keep_to_the_tightest_quota(groups, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_ALL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(64)), raising=False)
    assert machine.cores() == ThreadPool(256, 2**20)._threads == expected
