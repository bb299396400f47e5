"""Ctrl-C at the worst moments."""

import signal
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pytest
import zarr

from dcvx._dataflow.graph import Graph, Runner
from dcvx._interrupts import interrupt_deferred
from dcvx._store.arrays import read_array, write_array


@pytest.fixture(autouse=True)
def python_handles_interrupts():
    """It does not in a process that a shell started in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_a_write_that_has_begun_is_finished(tmp_path, monkeypatch):
    def create_interrupted(*args, create=zarr.create_array, **kwargs):
        signal.raise_signal(signal.SIGINT)
        return create(*args, **kwargs)

    monkeypatch.setattr(zarr, "create_array", create_interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_array(str(tmp_path), "numbers", np.arange(3.0), ["row"])
    assert read_array(str(tmp_path), "numbers").tolist() == [0, 1, 2]


def test_a_second_interrupt_is_not_held_back():
    survived = []

    @interrupt_deferred()
    def press_twice():
        for press in (1, 2):
            signal.raise_signal(signal.SIGINT)
            survived.append(press)

    with pytest.raises(KeyboardInterrupt):
        press_twice()
    assert survived == [1]


@pytest.mark.parametrize("is_graph", [True, False])
def test_no_task_is_left_running(is_graph):
    started, finished = threading.Event(), threading.Event()

    def write_slowly():
        started.set()
        time.sleep(0.1)
        finished.set()

    def interrupt():
        started.wait()
        raise KeyboardInterrupt

    def run(*functions):
        if is_graph:
            graph = Graph()
            return Runner(2).run(graph, [graph.add("task", function) for function in functions])
        return Runner(2).compute([dask.delayed(function)() for function in functions])

    with pytest.raises(KeyboardInterrupt):
        run(write_slowly, interrupt)
    assert finished.is_set()


def test_the_command_stops_for_an_interrupt_that_lands_in_a_destructor():
    program = """
import signal, time, dcvx.__main__ as command
class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def main():
    try:
        Unlucky()
        for _ in range(3000):
            time.sleep(0.01)
    except KeyboardInterrupt:
        return 130
command.main = main
command._run()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (130, b"")
