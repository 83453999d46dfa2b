"""Other systems, other versions and small machines, simulated where they cannot be had."""

import os
import signal
import stat
import sys
import threading
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

import seqdesign as sd
from seqdesign.errors import InputError
from seqdesign.probability.tensors import seeded_torch
from seqdesign.simulators import local_workers
from seqdesign.simulators.references import checksum
from seqdesign.storage.database import is_writable
from tests.helpers import standard


def test_a_checksum_sees_a_slice_that_is_a_constant_as_in_python_3_14():
    def with_constant(value):
        def part(x):
            return x["place"]

        constants = tuple(value if c == "place" else c for c in part.__code__.co_consts)
        part.__code__ = part.__code__.replace(co_consts=constants)
        return part

    assert with_constant(slice(0, 2))([5, 6, 7]) == [5, 6]
    assert checksum(with_constant(slice(0, 2))) != checksum(with_constant(slice(3, 9)))
    assert checksum(lambda x: x[0:2]) != checksum(lambda x: x[3:9])


def test_a_folder_that_windows_marks_read_only_can_be_written(tmp_path, monkeypatch):
    (folder := tmp_path / "Documents").mkdir(mode=stat.S_IRUSR | stat.S_IXUSR)
    assert not is_writable(folder / "c.db")
    monkeypatch.setattr(sys, "platform", "win32")
    assert is_writable(folder / "c.db")


def test_a_worker_on_windows_is_interrupted_from_within(monkeypatch):
    monkeypatch.delattr(signal, "pthread_kill")
    monkeypatch.delattr(os, "kill")  # There it would end the worker outright.
    with pytest.raises(KeyboardInterrupt):
        local_workers._interrupt_at(threading.Semaphore(1))


def test_a_gpu_is_seeded_too_and_left_as_it_was(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: "before")
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda state, device: calls.append(state))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", calls.append)
    with seeded_torch(7):
        pass
    assert calls == [7, "before"]


class Single(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        self.layer.weight.data[:], self.layer.bias.data[:] = -1.0, 2.0

    def forward(self, a):
        return self.layer(a.float()[:, None])[:, 0]


def exported():
    rows = {"a": {0: torch.export.Dim("rows", max=1024)}}
    return torch.export.export(Single(), (torch.zeros(8),), dynamic_shapes=rows).module()


@pytest.mark.parametrize("make", [Single, exported])
def test_a_module_that_casts_its_input_or_limits_its_rows_is_a_function(make):
    model = standard("a")
    model.function("g", make(), inputs=["a"])
    drawn = model.sample(3000)
    np.testing.assert_allclose(drawn["g"], 2 - drawn["a"], atol=1e-6)


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**27))


def test_a_field_that_would_not_fit_in_memory_is_refused(small_machine):
    with pytest.raises(InputError, match=r"GB of memory.*fewer points"):
        sd.Model().field("f", sd.Normal(mean=0, std=1), at=np.linspace(0, 1, 10**6), length=1e-6)


def test_so_are_samples(small_machine):
    with pytest.raises(InputError, match=r"GB of memory.*fewer at a time"):
        standard(*(f"x{i}" for i in range(200))).sample(10**7)
