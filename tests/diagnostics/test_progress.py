import re

from dcvx import ConvexRegressor
from dcvx._common.events import current_observers
from dcvx._diagnostics.observers import observers_of_fit
from dcvx._kernels.jit import kernel
from tests.reference import bowl


def test_the_library_is_silent_unless_asked(capfd):
    ConvexRegressor().fit(*bowl(30, 2))
    assert capfd.readouterr() == ("", "")


def test_a_pipe_gets_plain_lines(capsys):
    ConvexRegressor(verbose=True).fit(*bowl(30, 2))
    said = capsys.readouterr().err
    assert re.search(r"(?m)^planning: 30 points, with projected peaks of .* for the driver", said)
    assert not re.search("[\x1b\r]", said)


def test_a_terminal_gets_the_phase_the_gap_and_the_time(capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    model = ConvexRegressor(verbose=True).fit(*bowl(30, 2))
    last = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().err).splitlines()[-1]
    assert re.search(rf"done .* iteration {model.n_iter_}  gap {model.report_.gap:.1e} \(tol 1e-04\) 0:00:\d\d", last)


def test_compiling_is_announced_once_and_the_phase_comes_back(capsys):
    phases = []
    with observers_of_fit(verbose=True, callback=None) as observers:
        observers.announcers.append(lambda phase, _: phases.append(phase))
        observers.announce("fitting")
        for number in (1, 0.5):
            kernel(lambda number: 2 * number)(number)
    assert phases == ["fitting", "compiling", "fitting", "compiling", "fitting"]
    assert capsys.readouterr().err == "compiling: the numerical kernels, which happens once after installing\n"


def test_compiling_is_logged_without_verbose(caplog):
    with observers_of_fit(verbose=False, callback=None):
        for number in (1, 0.5):
            kernel(lambda number: 2 * number)(number)
    assert caplog.messages == ["dcvx is compiling: the numerical kernels, which happens once after installing"]


def test_waiting_is_shown_or_else_logged(capsys, caplog):
    for verbose in (True, False):
        with observers_of_fit(verbose, callback=None):
            current_observers.get().announce_delay("waiting", f"with verbose={verbose}")
    assert capsys.readouterr().err == "waiting: with verbose=True\n"
    assert caplog.messages == ["dcvx is waiting: with verbose=False"]
    assert current_observers.get() is None
