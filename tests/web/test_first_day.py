"""A first day in Chromium, on an emulated analyzer that knows no energies, with no file edited."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from tests.lab import Forked, wait_for
from tests.web.browser import HOSTILE, SPECTRUM, browsing, button, holds
from tests.web.client import daemon_with_web

GAIN = 1.2
REFUSED, RESTARTED = "status of 400", "ERR_CONNECTION_REFUSED"


@contextmanager
def bench(folder):
    options = {"seed": 1, "speed": 20, "sources": {"Cs-137": 3000, "Co-60": 1500}}
    with Dp5Emulator.serve("udp", options) as device:
        table = (
            f'[detectors.nai]\ndriver = "amptek-dp5"\naddress = "{device.address}"\n'
            "poll_s = 0.25\ninterval_s = 0.5\nwindow_s = 3"
        )
        with daemon_with_web(folder, table) as web:
            yield device.emulator.simulator, web


def channel_of(simulator, kev):
    return min(simulator.lines(), key=lambda line: abs(line.energy_kev - kev)).position


def point_at(page, x):
    """Where that value of the spectrum's axis is on the screen."""
    page.locator(".spectrum").scroll_into_view_if_needed()
    box = page.locator(".spectrum .nsewdrag").bounding_box()
    low, high = page.evaluate(f"{SPECTRUM}.layout.xaxis.range")
    return box["x"] + (x - low) / (high - low) * box["width"], box["y"] + box["height"] / 2


def click_at(page, x, until):
    """Plotly takes a click for what it last hovered over, which each redrawing forgets."""
    while not until():
        page.mouse.move(*point_at(page, x), steps=2)
        page.mouse.click(*point_at(page, x))
        page.wait_for_timeout(500)


def calibrate(page, simulator):
    expect(page.locator(".followed tbody tr").first).to_contain_text("ch22")
    holds(page, f"{SPECTRUM}?.layout?.annotations.length > 3")
    button(page, "Calibrate").click()
    page.get_by_label("Eu-152").check()
    button(page, "Show residuals").click()
    expect(page.locator(".task .problem")).to_contain_text("Name every source that is present")

    button(page, "Pick peaks").click()
    energies = page.locator(".task").get_by_label("Energy (keV)")
    for number, kev in enumerate(("661,66", "1173.2", "1332.5"), 1):
        channel = channel_of(simulator, float(kev.replace(",", ".")))
        click_at(page, channel, until=lambda n=number: energies.count() == n)
        energies.last.fill(kev)
    button(page, "Show residuals").click()
    expect(page.locator(".task tbody tr")).to_have_count(3)
    expect(page.locator(".figures div", has_text="Calibrated")).to_contain_text("no")
    yield "residuals"
    button(page, "Apply").click()
    expect(page.locator(".spectrum .xtitle")).to_have_text("Energy (keV)")


def follow(page):
    click_at(page, 661.7, until=page.locator(".task").is_visible)
    task = page.locator(".task")
    task.get_by_label("Nuclide").select_option("Cs-137")
    yield "follow"
    button(task, "Save").click()  # it had been chosen automatically
    expect(task).to_be_hidden()
    row = page.locator(".peaks tr", has_text=re.compile(r"Follow\s*(117|133)\d")).first
    for name in page.locator(".followed .name").all_inner_texts()[1:]:
        button(page.locator(".followed tr", has_text=name), "Edit").click()
        button(task, "Stop following").click()
        expect(page.locator(".followed")).not_to_contain_text(name)
    row.hover()  # the rows now stand still
    button(row, "Follow").click()
    expect(task).to_contain_text(re.compile(r"the peak at channel 4[05]\d"))
    task.get_by_label("Name").fill("co60")
    button(task, "Follow this peak").click()
    expect(page.locator(".followed tr", has_text="co60")).to_contain_text("±")


def set_a_limit_and_leave_a_note(page):
    button(page, "Limits").click()
    page.get_by_label("Drift (%): warning").fill("4")
    page.get_by_label("Drift (%): alarm").fill("3")
    button(page, "Set limits").click()
    expect(page.locator(".task .problem")).to_contain_text("must not exceed")
    yield "limits"
    page.get_by_label("Drift (%): warning").fill("1,5")
    button(page, "Set limits").click()
    expect(page.locator(".followed .gauge").first).to_have_attribute(
        "title", re.compile("1.5.*3.0")
    )
    button(page, "Note").click()
    page.locator(".task").get_by_label("Note").fill(HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator(".notes bdi")).to_have_text(HOSTILE)


def count(page):
    button(page, "Count").click()
    page.get_by_label("Count to").fill("60")
    page.get_by_label("Title").fill(HOSTILE)
    button(page, "Start counting").click()
    expect(page.get_by_label("Progress of the count")).to_be_visible()
    yield "counting"
    expect(page.locator("strong", has_text="Saved count")).to_contain_text(HOSTILE)
    saved = page.get_by_label("Counts to show").input_value()
    page.get_by_label("Counts to show").select_option("window")
    page.get_by_label("Counts to compare with").select_option(saved)
    expect(page.locator(".spectrum .legend")).to_contain_text("compared")
    button(page, "Mark a region or a peak").click()
    page.mouse.move(*point_at(page, 590))
    page.mouse.down()
    page.mouse.move(*point_at(page, 740), steps=3)
    page.mouse.up()
    expect(page.locator(".region")).to_contain_text("Net (cps)")
    yield "overlay"
    button(page, "Subtract").click()
    expect(page.locator(".spectrum .ytitle")).to_have_text("Net counts per channel")
    yield "subtracted"
    button(page, "Done").click()
    page.get_by_label("Counts to compare with").select_option("none")


def change_the_gain(page, simulator):
    simulator.gain_factor = GAIN
    expect(page.locator(".alarms")).to_contain_text("gain-drift")
    expect(button(page, "I changed the source")).to_be_visible()
    assert not re.search(r"\dT\d", page.locator(".alarms").inner_text())
    yield "changed"
    button(page, "I changed the gain").click()
    expect(page.locator(".heading .badge")).to_contain_text("ok")


def copy_the_settings(page):
    page.locator("summary", has_text="More").click()
    button(page, "Settings made here").click()
    expect(page.get_by_label("TOML")).to_contain_text("alarm_percent = 3.0")
    yield "settings"


def first_day(page, simulator):
    """It stops wherever there is something new to look at."""
    page.on("dialog", lambda dialog: dialog.accept())
    page.locator("a.card").click()
    yield from calibrate(page, simulator)
    yield from follow(page)
    yield from set_a_limit_and_leave_a_note(page)
    yield from count(page)
    yield from change_the_gain(page, simulator)
    yield from copy_the_settings(page)


def test_a_first_day_needs_no_file_and_outlasts_a_restart(tmp_path):
    with (
        bench(tmp_path) as (simulator, web),
        browsing(
            web.url, expected=(REFUSED, RESTARTED, "ERR_EMPTY", "ERR_CONNECTION_RESET")
        ) as page,
    ):
        written = web.config.read_text()
        for _ in first_day(page, simulator):
            assert page.locator("main img").count() == 0
        assert web.daemon.stop() == 0
        expect(page.locator("#banner")).to_contain_text("No connection")
        with Forked(tmp_path, "run", web.config) as again:
            expect(page.locator("#banner")).to_be_empty()
            expect(page.locator(".heading .badge")).to_contain_text("ok")
            now = wait_for(lambda: (d := web.get("/api/detectors/nai"))["lines"] and d)
            page.locator("summary", has_text="Quality report").click()
            with page.expect_download() as download:
                page.get_by_role("link", name="Last 7 days").click()
            assert download.value.path().read_bytes().startswith(b"%PDF")
            report = web.get("/api/detectors/nai/report.json")
            assert "Traceback" not in again.output

    strongest = max(now["result"]["peaks"], key=lambda peak: peak["significance"])
    assert now["result"]["calibrated_from"] == "points"
    assert strongest["energy_kev"] == pytest.approx(661.7, abs=3)
    assert strongest["position"] == pytest.approx(channel_of(simulator, 661.7), abs=1)
    assert {line["alarm_percent"] for line in now["lines"].values()} == {3}
    assert all(abs(line["drift_percent"]) < 1 for line in now["lines"].values())
    assert "co60" in report["lines"]
    assert [note["text"] for note in report["notes"]] == [HOSTILE]
    assert web.config.read_text() == written
