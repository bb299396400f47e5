"""The page in a real browser, during a real fit. The browser can reach nothing but 127.0.0.1."""

import os
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
from dask.distributed import Client
from playwright.sync_api import expect, sync_playwright
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx._diagnostics import dashboard, dashboard_page
from dcvx._diagnostics.observers import observers_of_fit
from tests.reference import bowl

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
PLOTTED = "Object.fromEntries(Object.entries([...Bokeh.documents[0].all_models].find(m => m.data?.gap).data))"
BARS = "[...Bokeh.documents[0].all_models].find(m => m.data?.block).data.seconds"
TEXTS = "[...Bokeh.documents[0].all_models].map(m => m.text)"


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_the_page_follows_a_fit(tmp_path):
    with dcvx.local_cluster(2) as owner, Client(owner.scheduler.address) as joined, sync_playwright() as browsers:
        page = browsers.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        page.set_default_timeout(60_000)
        events, errors = [], []
        page.on("pageerror", lambda error: errors.append(error))

        def watch(event):
            events.append(event)
            if event.iteration in (2, 9):
                shown = page.get_by_text(f"Method alcc-newton. Iteration {event.iteration}:")
                expect(shown).to_contain_text("from the store and written", timeout=60_000)

        page.goto(joined.dashboard_link)
        page.get_by_role("link", name="dcvx").click()
        expect(page.get_by_text("No fit has begun yet")).to_be_visible(timeout=60_000)
        dcvx.ConvexRegressor(callback=watch, store=tmp_path / "fit.zarr").fit(*bowl(3000, 3))
        expect(page.get_by_text(f"Iteration {len(events)}")).to_be_visible(timeout=60_000)
        page.wait_for_function(f"{PLOTTED}.gap.length == {len(events)}")
        plotted = page.evaluate(PLOTTED)
        for name in ("gap", "infeasibility", "objective", "working_set"):
            assert plotted[name] == [getattr(event, name) for event in events]
        expect(page.get_by_text("Done: optimal")).to_be_visible(timeout=60_000)

        with observers_of_fit(verbose=False, callback=None) as observers:
            expect(page.get_by_text("Reading rows", exact=True)).to_be_visible(timeout=60_000)
            observers.announce("fitting")
            for event in events:
                observers.notify(replace(event, block_seconds=(1.0, 2.0, 4.5, 0.5)))
            page.wait_for_function(f"{BARS}.join() == '1,2,4.5,0.5'")
            assert "Blocks: the slowest took 2.25 times the mean" in page.evaluate(TEXTS)
            page.screenshot(path=os.environ.get("DCVX_SCREENSHOT", tmp_path / "dashboard.png"))

        with pytest.raises(ValueError, match="<b>stop"):
            dcvx.ConvexRegressor(callback=lambda _: int("<b>stop")).fit(*bowl(50, 1))
        expect(page.get_by_text("Failed: invalid literal")).to_contain_text("<b>stop", timeout=60_000)
        assert not errors

        with owner.as_current(), pytest.warns(ConvergenceWarning):
            dcvx.ConvexRegressor(method="papg", block_size=25, max_iter=1).fit(*bowl(50, 2))
        expect(page.get_by_text(re.compile("Done: max_iter.*Method papg. Iteration 1:"))).to_be_visible(timeout=60_000)
        page.reload()
        expect(page.get_by_role("link", name="dcvx")).to_have_count(1)


@pytest.mark.slow
def test_a_page_that_cannot_be_installed_does_not_stop_the_fit(monkeypatch, capsys):
    monkeypatch.setattr(dashboard, "add_dashboard_page", None)  # The scheduler runs in this process.
    with dcvx.local_cluster(1) as client:
        assert dcvx.ConvexRegressor(verbose=True).fit(*bowl(50, 2)).report_.status == "optimal"
        assert f"Dashboard: {client.dashboard_link}\n" in capsys.readouterr().err
        assert not client.get_events("dcvx")


def test_only_a_fit_that_is_still_running_has_time_left():
    state = {"phase": ("fitting", ""), "method": "papg", "seconds": 30.0, "seconds_left": 600.0, "bytes": (0, 2048)}
    running = dashboard_page._headline(state, None, is_connected=True)
    assert re.search("Fitting.*papg.*30 s since the start, and about 10 min left.*read 0 B.*written 2.00 kiB", running)
    gone = dashboard_page._headline(state, None, is_connected=False)
    done = dashboard_page._headline(state | {"phase": ("done", "")}, None, is_connected=False)
    assert ("Failed" in gone, "Done" in done, "left" in gone + done) == (True, True, False)


def iterations(gaps, gammas=None):
    """One every two seconds, on the way to a gap of 1e-6."""
    gammas = gammas or [0.1] * len(gaps)
    return [SimpleNamespace(seconds=2.0 * k, gap=gap, gamma=gammas[k], tol=1e-6) for k, gap in enumerate(gaps)]


def test_the_time_left_follows_the_fall_of_the_gap():
    assert dashboard.seconds_left(iterations([float("inf"), 1.0, 0.1, 0.01, 0.001])) == pytest.approx(6)
    in_steps = [0.1, 0.1, 0.01, 0.01, 0.001, 0.001]
    assert dashboard.seconds_left(iterations(in_steps)) == pytest.approx(10)
    for unknown in (
        iterations(in_steps[:4]),
        iterations(in_steps + [0.001] * 6),
        iterations(in_steps, [6, 5, 4, 3, 2, 1]),
    ):
        assert dashboard.seconds_left(unknown) is None
