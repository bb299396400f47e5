"""Ctrl-C at the worst moments."""

import logging
import signal
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
import zarr
from llvmlite.binding import ModuleRef

from dcvx._cli import main, results
from dcvx._common.interrupts import interrupt_deferred
from dcvx._dataflow.graph import Graph, Runner
from dcvx._kernels.jit import kernel
from dcvx._store.arrays import read_array, write_array


@pytest.fixture(autouse=True)
def python_handles_interrupts():
    """It does not in a process that a shell started in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


def test_a_write_that_has_begun_is_finished(tmp_path, monkeypatch):
    def create_interrupted(*args, create=zarr.create_array, **kwargs):
        press()
        return create(*args, **kwargs)

    monkeypatch.setattr(zarr, "create_array", create_interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_array(str(tmp_path), "numbers", np.arange(3.0), ["row"])
    assert read_array(str(tmp_path), "numbers").tolist() == [0, 1, 2]


def test_a_kernel_that_is_being_loaded_is_finished(monkeypatch):
    def create_interrupted(*args, create=ModuleRef.__init__):
        monkeypatch.undo()
        create(*args)
        press()

    doubled = kernel(lambda number: 2 * number)
    monkeypatch.setattr(ModuleRef, "__init__", create_interrupted)
    with pytest.raises(KeyboardInterrupt):
        doubled(1)
    assert len(doubled.signatures) == 1


def test_a_second_interrupt_is_not_held_back():
    survived = []

    @interrupt_deferred()
    def press_twice():
        for count in (1, 2):
            press()
            survived.append(count)

    with pytest.raises(KeyboardInterrupt):
        press_twice()
    assert survived == [1]


def test_no_task_is_left_running():
    started, finished = threading.Event(), threading.Event()

    def write_slowly():
        started.set()
        time.sleep(0.1)
        finished.set()

    def interrupt():
        started.wait()
        raise KeyboardInterrupt

    def run(*functions):
        graph = Graph()
        return Runner(2).run(graph, [graph.add("task", function) for function in functions])

    with pytest.raises(KeyboardInterrupt):
        run(write_slowly, interrupt)
    assert finished.is_set()


def press_in_a_destructor():
    class Unlucky:
        def __del__(self):
            press()

    Unlucky()


def press_where_it_is_swallowed():
    with suppress(KeyboardInterrupt):
        press()


def press_where_it_becomes_another_error():
    try:
        press()
    except KeyboardInterrupt as interrupt:
        raise ValueError("The future has finished already.") from interrupt


@pytest.fixture
def run_command(monkeypatch, capsys):
    """The status and the message of a command that does `work`."""

    def run(work):
        monkeypatch.setattr(results, "info", lambda _: work() or 0)
        return main(["info", "fit.zarr"]), capsys.readouterr().err

    yield run
    logging.disable(logging.NOTSET)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "press_badly", [press_in_a_destructor, press_where_it_is_swallowed, press_where_it_becomes_another_error]
)
@pytest.mark.parametrize("early_repeats", [0, 2])
def test_the_command_stops_wherever_the_interrupt_lands(run_command, monkeypatch, press_badly, early_repeats):
    timers, finished = [], []

    def start_on_a_busy_machine(timer, start=threading.Timer.start):
        """The timer fires before the thread that started it runs again."""
        timers.append(timer)
        start(timer)
        while len(timers) <= early_repeats and timer.is_alive():
            time.sleep(0.001)

    def work():
        press_badly()
        for _ in range(3000):
            time.sleep(0.01)
        finished.append(True)

    monkeypatch.setattr(threading.Timer, "start", start_on_a_busy_machine)
    assert run_command(work) == (130, "dcvx: interrupted.\n")
    assert not finished


def test_an_interrupt_that_is_caught_and_kept_still_sets_the_status(run_command):
    kept = []

    def work():
        try:
            press()
        except KeyboardInterrupt as interrupt:
            kept.append(interrupt)

    assert run_command(work) == (130, "dcvx: interrupted.\n")


def test_one_interrupt_leaves_time_to_clean_up(run_command):
    cleaned = []

    def work():
        try:
            press()
        finally:
            time.sleep(0.1)
            cleaned.append(True)

    assert run_command(work)[0] == 130
    assert cleaned
