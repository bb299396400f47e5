"""The page in a real browser, during a real fit. The browser can reach nothing but 127.0.0.1."""

import os
import shutil
from dataclasses import replace

import pytest
from dask.distributed import Client
from playwright.sync_api import expect, sync_playwright

import dcvx
from dcvx._diagnostics import dashboard_page
from dcvx._diagnostics.observers import observers_of_fit
from tests.reference import bowl

pytestmark = pytest.mark.slow
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
PLOTTED = "Object.fromEntries(Object.entries([...Bokeh.documents[0].all_models].find(m => m.data?.gap).data))"
BARS = "[...Bokeh.documents[0].all_models].find(m => m.data?.block).data.seconds"
TEXTS = "[...Bokeh.documents[0].all_models].map(m => m.text)"


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH")
def test_the_page_follows_a_fit(tmp_path):
    with dcvx.local_cluster(2) as owner, Client(owner.scheduler.address) as joined, sync_playwright() as browsers:
        page = browsers.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page()
        page.set_default_timeout(60_000)
        events, errors = [], []
        page.on("pageerror", lambda error: errors.append(error))

        def watch(event):
            events.append(event)
            if event.iteration == 2:
                page.goto(joined.dashboard_link)
                page.get_by_role("link", name="dcvx").click()
            if event.iteration in (2, 9):
                expect(page.get_by_text(f"Iteration {event.iteration}")).to_be_visible(timeout=60_000)

        dcvx.ConvexRegressor(callback=watch).fit(*bowl(3000, 3))
        expect(page.get_by_text(f"Iteration {len(events)}")).to_be_visible(timeout=60_000)
        page.wait_for_function(f"{PLOTTED}.gap.length == {len(events)}")
        plotted = page.evaluate(PLOTTED)
        for name in ("gap", "infeasibility", "objective", "working_set"):
            assert plotted[name] == [getattr(event, name) for event in events]
        expect(page.get_by_text("Done", exact=True)).to_be_visible(timeout=60_000)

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

        with owner.as_current():
            dcvx.ConvexRegressor().fit(*bowl(50, 1))
        expect(page.get_by_text("DoneIteration 1 after")).to_be_visible(timeout=60_000)
        page.reload()
        expect(page.get_by_role("link", name="dcvx")).to_have_count(1)


def test_a_page_that_cannot_be_installed_does_not_stop_the_fit(monkeypatch):
    monkeypatch.setattr(dashboard_page, "BokehApplication", None)  # the scheduler runs in this process
    with dcvx.local_cluster(1) as client:
        assert dcvx.ConvexRegressor().fit(*bowl(300, 2)).report_.status == "optimal"
        assert not client.get_events("dcvx")


def test_a_fit_whose_process_has_gone_is_not_shown_as_running():
    state = {"phase": "fitting", "detail": "", "progress": None}
    assert "Fitting" in dashboard_page._headline(state, 1.0, is_connected=True)
    assert "Failed" in dashboard_page._headline(state, 1.0, is_connected=False)
    assert "Done" in dashboard_page._headline(state | {"phase": "done"}, 1.0, is_connected=False)
