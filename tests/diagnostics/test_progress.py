import re

from dcvx import ConvexRegressor
from tests.reference import bowl


def test_the_library_is_silent_unless_asked(capfd):
    ConvexRegressor().fit(*bowl(30, 2))
    assert capfd.readouterr() == ("", "")


def test_a_pipe_gets_plain_lines(capsys):
    ConvexRegressor(verbose=True).fit(*bowl(30, 2))
    said = capsys.readouterr().err
    assert re.match(r"planning: 30 points, with projected peaks of .* for the driver", said)
    assert not re.search("[\x1b\r]", said)


def test_a_terminal_gets_the_phase_the_gap_and_the_time(capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    model = ConvexRegressor(verbose=True).fit(*bowl(30, 2))
    last = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().err).splitlines()[-1]
    assert re.search(rf"done .* iteration {model.n_iter_}  gap {model.report_.gap:.1e} \(tol 1e-04\) 0:00:\d\d", last)
