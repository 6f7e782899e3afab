"""The listeners' page and the report, in Chromium."""

import csv
import re
from itertools import product

import numpy as np
import pytest
from playwright.sync_api import expect

from .people import QUALITY, simulate, stored

pytestmark = pytest.mark.slow
expect.set_options(timeout=60_000)

MARKUP = "=1+1 <img src=x onerror=\"document.title='run'\"> {{ 7*7 }} 語"
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"

# Every sound must play for a while. Most tests need not wait for that.
FAST_CLOCK = """{
  const { get } = Object.getOwnPropertyDescriptor(BaseAudioContext.prototype, "currentTime");
  Object.defineProperty(AudioContext.prototype, "currentTime", { get() { return 50 * get.call(this); } });
}"""
PHONE = {"viewport": {"width": 320, "height": 480}, "has_touch": True, "is_mobile": True}


@pytest.fixture
def visit(browser, site):
    """Opens a tab. At the end, no script may have failed, and nothing may have come from elsewhere."""
    contexts, errors, addresses = [], [], []

    def open_tab(address=site, clock=FAST_CLOCK, **device):
        if not contexts:
            contexts.append(browser.new_context(**device))
            contexts[0].add_init_script(clock)
            contexts[0].on("request", lambda request: addresses.append(request.url))
            contexts[0].on("weberror", lambda error: errors.append(error.error))
        page = contexts[0].new_page()
        page.goto(address)
        return page

    yield open_tab
    contexts[0].close()
    assert errors == []
    assert [address for address in addresses if not address.startswith((site, "file:"))] == []


def begin(page, name=""):
    page.get_by_label("Your name").fill(name)
    page.keyboard.press("Enter")
    return page


def hear_out(page):
    expect(page.locator("[aria-pressed=true]")).to_have_css("--played", "1")


def ratings(page):
    return page.locator(".sound span")


def rate_by_keyboard(page, title, sounds=range(1, 6)):
    """Gives sound n the score 10 n + 1."""
    expect(page.get_by_role("heading")).to_have_text(title)
    expect(page.locator("#reference")).to_be_enabled()
    page.keyboard.press("r")
    hear_out(page)
    for number in sounds:
        for key in (str(number), "Home", *["PageUp"] * number, "ArrowRight"):
            page.keyboard.press(key)
        hear_out(page)


def scores(folder):
    return [row["score"] for row in stored(folder)]


def test_a_whole_test_by_keyboard_and_its_report(visit, folder, listen):
    page = begin(visit(), MARKUP)
    expect(page.locator("#hint")).to_have_text("Play the reference first.")
    for key in ("1", "End", "Enter"):
        page.keyboard.press(key)
    expect(ratings(page)).to_have_text(["–"] * 5)
    for title in ("Practice", *(f"Trial {number} of 4" for number in range(1, 5))):
        rate_by_keyboard(page, title, range(1, 5))
        page.keyboard.press("Enter")
        expect(page.locator("#hint")).to_have_text("Still to hear and rate: 5")
        for key in ("n", "End", "Tab"):
            page.keyboard.press(key)
        hear_out(page)
        page.keyboard.insert_text(f"{MARKUP}\n")
        page.keyboard.type("r 1")
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
    expect(page.get_by_role("heading")).to_have_text("Thank you")
    assert scores(folder) == [11, 21, 31, 41, 100] * 5
    assert page.evaluate("localStorage.length") == 0
    code = page.locator("#code").inner_text()
    assert re.fullmatch(r"\w{4}-\w{4}", code)
    page.get_by_role("button", name="another person").click()
    page.reload()
    expect(page.locator("#code")).to_have_text(code)

    page.get_by_role("button", name="another person").click()
    rate_by_keyboard(begin(page), "Practice")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading")).to_have_text("Trial 1 of 4")
    assert [row["listener"] for row in stored(folder)] == ["L1"] * 25 + ["L2"] * 5

    for offset in range(3):
        simulate(folder, lambda item, condition, offset=offset: QUALITY[condition] + offset * len(condition) % 5)
    listen("analyse", folder)
    report = visit((folder / "report" / "index.html").as_uri())
    report.set_viewport_size({"width": 360, "height": 700})
    expect(report.locator("#listeners tbody td").first).to_have_text(MARKUP)
    expect(report.locator("#listeners tbody td").nth(1)).to_have_text(code)
    expect(report.locator("#comments q")).to_have_text([f"{MARKUP} r 1"] * 5)
    for number, row in enumerate(stored(folder)[:5], 1):
        name = {"reference": "hidden reference", "anchor35": "3.5 kHz", "anchor70": "7 kHz"}.get(row["condition"])
        expect(report.locator("#comments small").first).to_contain_text(f"{number} = {name or row['condition']}")
    assert (report.title(), report.evaluate(OVERFLOW)) == ("Listening test", 0)
    assert report.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
    with (folder / "report" / "ratings.csv").open(newline="", encoding="utf-8") as file:
        first = next(csv.DictReader(file))
    assert (first["name"], first["comment"]) == (f"'{MARKUP}", f"'{MARKUP}\nr 1")


def test_a_trial_by_touch_on_a_phone(visit, folder, swipe):
    page = visit(**PHONE)
    page.get_by_role("button", name="Start").tap()
    page.locator("#reference").tap()
    hear_out(page)
    page.get_by_label("Rating of version 1").tap(force=True)
    expect(ratings(page)).to_have_text(["–"] * 5)  # it has not been heard
    for number, share in enumerate((0.02, 0.25, 0.5, 0.75, 0.98), 1):
        page.get_by_label(f"Play version {number}").tap()
        box = (slider := page.get_by_label(f"Rating of version {number}")).bounding_box()
        assert box["height"] >= 44
        slider.tap(position={"x": share * box["width"], "y": 22})
        hear_out(page)

    given, slider = ratings(page).all_inner_texts(), page.get_by_label("Rating of version 5")
    for sideways in (0, 12):
        slider.evaluate("(slider) => slider.scrollIntoView({ block: 'end' })")
        before, box = page.evaluate("scrollY"), slider.bounding_box()
        swipe(page, box["x"] + box["width"] / 4, box["y"] + 22, sideways, -100)
        page.wait_for_function("(before) => scrollY > before", arg=before)
        expect(ratings(page)).to_have_text(given)
        expect(slider).to_have_value(given[4])
    box = (slider := page.get_by_label("Rating of version 4")).bounding_box()
    swipe(page, box["x"] + box["width"] * 0.75, box["y"] + 22, -box["width"] / 2, 5)
    expect(slider).to_have_value(re.compile(r"^2\d$"))
    assert page.evaluate(OVERFLOW) == 0
    page.locator("#next").tap()
    expect(page.get_by_role("heading")).to_have_text("Trial 1 of 4")
    assert scores(folder) == pytest.approx([0, 25, 50, 25, 100], abs=4)


def test_only_the_main_button_pressed_on_a_slider_rates(visit):
    page = begin(visit())
    rate_by_keyboard(page, "Practice", [])
    page.keyboard.press("1")
    box = (slider := page.get_by_label("Rating of version 1")).bounding_box()
    slider.click(button="right")
    page.mouse.move(5, box["y"])
    page.mouse.down()
    page.mouse.move(box["x"] + 100, box["y"] + 22)
    page.mouse.up()
    expect(ratings(page)).to_have_text(["–"] * 5)
    slider.click()
    expect(ratings(page).first).to_have_text("50")
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 50, box["y"] + 80)
    page.mouse.up()
    expect(ratings(page).first).to_have_text("100")


def test_a_trial_is_not_saved_before_each_sound_has_played(visit, folder):
    page = begin(visit(clock=""))
    expect(page.locator("#reference")).to_be_enabled()
    page.evaluate("""() => {  // at once, however slow the machine
      document.querySelector("#reference").click();
      for (const { children: [button, slider] } of document.querySelectorAll(".sound")) {
        button.click();
        slider.dispatchEvent(new Event("input"));
      }
      document.querySelector("#next").click();
    }""")
    expect(page.locator("#hint")).to_have_text("Listen longer to: the reference, 1, 2, 3, 4")
    page.reload()
    expect(page.locator("#hint")).to_have_text("Listen longer to: the reference, 1, 2, 3, 4")
    assert scores(folder) == []


def test_the_next_person_at_a_computer_is_another_listener(visit, folder, listen):
    page = begin(visit(), "Ann")
    rate_by_keyboard(page, "Practice", [1])
    page.reload()
    expect(page.locator("#listener")).to_have_text("Ann")
    for name in ("Start as another person", "Go back, as Ann"):
        page.get_by_role("button", name=name).click()
    expect(ratings(page).first).to_have_text("11")
    page.get_by_role("button", name="another person").click()
    begin(page, "Bo")
    expect(page.locator("#listener")).to_have_text("Bo")
    expect(ratings(page)).to_have_text(["–"] * 5)
    assert page.evaluate("localStorage.length") == 0
    simulate(folder, lambda item, condition: 50, trials=1)
    assert re.findall(r"Left out (.*?):", listen("analyse", folder).err) == ["L1 (Ann)", "L2 (Bo)", "L3"]


def test_a_reload_and_a_second_tab_lose_nothing_and_add_nothing(visit, folder):
    first = begin(visit())
    rate_by_keyboard(first, "Practice", [1, 2])
    first.reload()
    expect(ratings(first)).to_have_text(["11", "21", "–", "–", "–"])
    second = visit()
    rate_by_keyboard(second, "Practice", [3, 4, 5])
    expect(ratings(first)).to_have_text(["11", "21", "31", "41", "51"])
    second.keyboard.press("Enter")
    for page in (first, second):
        expect(page.get_by_role("heading")).to_have_text("Trial 1 of 4")
    assert scores(folder) == [11, 21, 31, 41, 51]


def test_tabs_that_share_no_storage_keep_the_first_ratings(visit, folder):
    first, second = begin(visit()), visit()
    second.add_init_script("Object.defineProperty(window, 'localStorage', { get() { throw new Error('off') } })")
    second.reload()
    for page in (first, second):
        rate_by_keyboard(page, "Practice")
    second.keyboard.press("End")
    for page in (second, first):
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading")).to_have_text("Trial 1 of 4")
    expect(first.locator("#notice")).to_contain_text("rated already")
    assert scores(folder) == [11, 21, 31, 41, 100]


def test_ratings_outlast_a_dropped_connection(visit, folder):
    def carry(route):
        if lost is None:
            return route.continue_()
        if lost == "answer":
            route.fetch()
        route.abort()

    page = begin(visit())
    page.route("**/api/trials/*", carry)
    for number, (fault, reload) in enumerate(product(("request", "answer"), (False, True))):
        rate_by_keyboard(page, f"Trial {number} of 4" if number else "Practice")
        lost = fault
        page.keyboard.press("Enter")
        expect(page.locator("#notice")).to_contain_text("No connection")
        assert len(scores(folder)) == 5 * (number + (fault == "answer"))
        if reload:
            page.reload()
        lost = None
    expect(page.get_by_role("heading")).to_have_text("Trial 4 of 4")
    expect(page.locator("#notice")).to_be_empty()
    assert scores(folder) == [11, 21, 31, 41, 51] * 4


# The page's player, rendered offline. Its two sounds are one slow cosine with opposite signs, so the output shows
# which one plays, where in the loop, and any jump.
RENDER = """async (steps) => {
  const { Player } = await import("./page/player.js");
  const context = new OfflineAudioContext(1, 96000, 48000);
  const buffers = [1, -1].map((sign) => {
    const buffer = context.createBuffer(1, 24000, 48000);
    buffer.copyToChannel(Float32Array.from({ length: 24000 }, (_, i) => sign * Math.cos(2 * Math.PI * i / 24000)), 0);
    return buffer;
  });
  const player = new Player(context, buffers);
  player.play(0);
  for (const [time, action, value] of steps) {
    context.suspend(time).then(() => {
      action === "play" || action === "pause" ? player[action](value) : (player[action] = value);
      context.resume();
    });
  }
  return [...(await context.startRendering()).getChannelData(0)];
}"""


def test_the_player_switches_in_place_and_loops_without_a_click(visit):
    page, time = visit(), np.arange(96000) / 48000
    cosine = np.cos(2 * np.pi * (time - 0.02) / 0.5)  # playing starts 20 ms after it is asked for
    hurried = [[1.0, "play", 0], [1.003, "play", 1], [1.006, "play", 0]]
    audio = np.array(page.evaluate(RENDER, [[0.25, "play", 1], *hurried]))
    for start, stop, sign in ((0.05, 0.27, 1), (0.3, 1.02, -1), (1.06, 2, 1)):
        span = (time > start) & (time < stop)
        assert np.abs(audio - sign * cosine)[span].max() < 1e-4
    assert np.abs(np.diff(audio)).max() < 0.03  # a hard switch would jump by 2

    steps = [[0.24, "pause", None], [0.48, "play", 1], [0.8, "position", 0.25], [1.12, "loop", False]]
    audio = np.array(page.evaluate(RENDER, steps))
    assert np.abs(audio[(time > 0.28) & (time < 0.5)]).max() == 0
    assert audio[int(0.53 * 48000)] == pytest.approx(1, abs=0.01)  # it went on from 0.22 s, half a turn less 0.03 s
    assert audio[int(1.07 * 48000)] == pytest.approx(-1, abs=0.01)
    assert np.abs(np.diff(audio[time < 1.5])).max() < 0.03
    assert np.abs(audio[time > 1.6]).max() == 0


def test_the_page_keeps_the_position_when_it_switches(visit):
    page = begin(visit(clock=""))
    rate_by_keyboard(page, "Practice", [])
    page.wait_for_function("() => document.querySelector('#position').value > 10")
    page.locator("#reference").click()
    expect(page.locator("#pause")).to_have_text("Play")
    page.locator("#position").fill("60")
    page.evaluate("""() => {
      const start = AudioBufferSourceNode.prototype.start;
      window.offsets = [];
      AudioBufferSourceNode.prototype.start = function (...all) { offsets.push(all[1]); start.apply(this, all); };
    }""")
    for number in (2, 3):
        page.keyboard.press(str(number))
        expect(page.locator("[aria-pressed=true]")).to_have_text([str(number)])
    assert page.evaluate("offsets") == pytest.approx([0.9] * 6)
