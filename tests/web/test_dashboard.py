"""The dashboard in Chromium."""

import re
import signal

from playwright.sync_api import expect

from tests.lab import PATIENCE_S, Running, free_port, simulated
from tests.web.browser import HOSTILE, SPECTRUM, browsing, button, holds
from tests.web.client import daemon_with_web, still_preparing


def see_the_spectrum_update_under_a_zoom(page):
    page.locator("a.card", has_text="hpge").click()
    holds(page, f"{SPECTRUM}?.data?.[1].y.length")
    button(page, "Channels").click()
    expect(page.locator(".spectrum .xtitle")).to_have_text("Channel")
    box = page.locator(".spectrum .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 50, steps=3)
    page.mouse.up()
    expect(button(page, "Reset zoom")).to_be_visible()
    total = f"{SPECTRUM}.data[0].customdata.reduce((a, b) => a + b)"
    holds(page, f"{total} !== argument", page.evaluate(total))
    low, high = page.evaluate(f"{SPECTRUM}.layout.xaxis.range")
    assert (round(low / 8192, 2), round(high / 8192, 2)) == (0.2, 0.5)

    button(page, "Search curve").click()
    expect(page.locator(".spectrum .y2title")).to_have_text("ln u")
    expect(page.locator(".waterfall image")).to_be_visible()
    expect(page.locator(".trends")).to_contain_text("drift (%)")


def acknowledge_the_drift(page):
    page.get_by_role("link", name="Alarms").click()
    button(page.locator(".alarms li", has_text="gain-drift cs137"), "Acknowledge").click()
    expect(page.locator("tr", has_text="acknowledged")).to_contain_text("gain-drift cs137")


def scan_a_sample(page):
    page.get_by_role("link", name="Scan crystal").click()
    button(page, "Start scan").click()
    page.get_by_label("Sample ID", exact=True).fill(HOSTILE)
    page.keyboard.press("Enter")
    holds(page, "document.querySelector('.profile').data?.[0]?.x.length < 5")
    expect(page.locator("td bdi")).to_have_text(HOSTILE)
    button(page, "End the batch").click()
    expect(page.locator("main .badge").first).to_contain_text("done")
    assert page.locator("main img").count() == 0

    def linked(name, **how):
        address = page.get_by_role("link", name=name, **how).evaluate("a => a.href")
        return page.request.get(address, timeout=1000 * PATIENCE_S)

    assert linked("Report").body().startswith(b"%PDF")
    assert linked("JSON").json()["sample"] == HOSTILE

    page.get_by_role("link", name="Register of samples").click()
    page.get_by_label("Find a sample").fill("ONERROR")
    page.locator(".samples a").click()
    answers = iter(["A-1", HOSTILE])
    page.on("dialog", lambda dialog: dialog.accept(next(answers)))
    button(page, "Rename").click()
    expect(page.locator("h1")).to_have_text("A-1")
    button(page, "Void").click()
    expect(page.locator(".scan .badge")).to_contain_text("void")
    assert page.locator("main img").count() == 0
    assert linked("Report", exact=True).body().startswith(b"%PDF")


def test_the_demo_from_its_spectrum_through_a_scan_to_its_alarm(tmp_path):
    with Running(tmp_path, "demo", "--web-port", free_port(), "--mqtt-port", free_port()) as demo:
        demo.says("Ctrl-C")
        with browsing(re.search(r"Dashboard +(\S+)", demo.output)[1]) as page:
            see_the_spectrum_update_under_a_zoom(page)
            scan_a_sample(page)
            acknowledge_the_drift(page)
        assert demo.stop() == 0
    assert "Traceback" not in demo.output


def test_on_a_phone_the_worst_comes_first_and_a_silent_daemon_is_obvious(tmp_path):
    (tmp_path / "token").write_text("open-sesame")
    steady = "".join(f'[detectors.d{n}]\ndriver = "sim"\ndevice.seed = {n}\n' for n in range(14))
    tables = steady + simulated("shifted", "lines.cs137.reference_channel = 238")
    with (
        daemon_with_web(tmp_path, tables, 'token_file = "token"') as web,
        browsing(f"{web.url}?token=open-sesame", viewport={"width": 360, "height": 740}) as page,
    ):
        expect(page.locator("tbody tr").first).to_contain_text(re.compile("shifted.*✕alarm"))
        assert (page.url, page.locator(".map a").count()) == (web.url, 15)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.get_by_role("link", name="Alarms").click()
        button(page, "Acknowledge").click()
        expect(page.locator(".alarms li.alarm")).to_contain_text("✓ acknowledged")
        page.go_back()
        page.get_by_label("Find a detector").fill("D13")
        expect(page.locator("tbody a")).to_have_text(["d13"])

        web.daemon.process.send_signal(signal.SIGSTOP)
        expect(page.locator("#banner")).to_contain_text("No connection")
        expect(page.locator(".reading").first).to_have_css("text-decoration-line", "line-through")
        web.daemon.process.send_signal(signal.SIGCONT)
        expect(page.locator("#banner")).to_be_empty()


def test_the_first_start_shows_the_spectrum_while_the_analysis_is_prepared(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    with (
        daemon_with_web(tmp_path, simulated(), start=Running) as client,
        still_preparing(client.daemon),
        browsing(client.url) as page,
    ):
        expect(page.locator("#banner")).to_contain_text("preparing the analysis")
        holds(page, "document.querySelector('.thumbnail .counts')?.getAttribute('d')")
        page.locator("a.card").click()
        holds(page, f"{SPECTRUM}?.data?.some(trace => trace.y.some(y => y > 0))")
        expect(page.locator(".peaks")).to_contain_text("once the analysis is prepared")
