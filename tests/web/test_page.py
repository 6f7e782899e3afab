"""The demo page in Chromium, used as a visitor uses it."""

import io
import json
import re
import shutil
import subprocess
import zlib
from base64 import b64encode
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import lilac_codec
from lilac_codec.cli import main

pytestmark = pytest.mark.slow
expect.set_options(timeout=90_000)

MARKUP = "<img src=x onerror=\"document.title='run'\"> &amp; 語"
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
COLOURS = """(canvas) => new Set(new Uint32Array(
  canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size"""
# The buttons that are pressed while the clock passes half a second.
WATCH_PLAYING = """() => {
  const [heard, clock] = [(window.heard = new Set()), document.querySelector("#clock")];
  new MutationObserver(() => {
    const pressed = document.querySelector("[aria-pressed=true]");
    if (pressed && parseFloat(clock.textContent) > 0.5) heard.add(pressed.textContent.trim());
  }).observe(clock, { childList: true });
}"""
# On a busy machine a swipe's steps come so far apart that it would begin as a hold.
SLOW_TIMERS = """(factor) => {
  const real = (window.realTimeout ??= setTimeout);
  window.setTimeout = (action, delay, ...rest) => real(action, factor * delay, ...rest);
}"""


@pytest.fixture(scope="module")
def page(visit, site):
    """Shared, since the codec takes seconds to load. Its first download fails, so the first test must try again."""
    page = visit(site, "licenses.txt", has_touch=True)
    page.context.route("**/weights.safetensors", lambda route: route.abort(), times=1)
    page.goto(site)
    expect(page.get_by_role("alert")).to_contain_text("could not fetch")
    return page


@pytest.fixture(scope="module")
def words(speech):
    """Twelve frames, the last of them not full."""
    return sound_file(speech[20000:50000])


def sound_file(audio, rate=24000, **options):
    soundfile.write(file := io.BytesIO(), audio, rate, **{"format": "WAV", **options})
    return file.getvalue()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def choose(page, name, content):
    with page.expect_file_chooser() as chooser:
        button(page, "Open a file").click()
    chooser.value.set_files({"name": name, "mimeType": "application/octet-stream", "buffer": content})


def show(page, name, content):
    choose(page, name, content)
    expect(page.locator("#name")).to_have_text(name)
    expect(button(page, "Play decoded")).to_be_focused()


def save(page, label, folder):
    with page.expect_download() as download:
        button(page, label).press("Enter")
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def lilac(*arguments):
    assert main(list(map(str, arguments))) == 0


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def drop(page, **files):
    carry = """(files) => {
      const carried = new DataTransfer();
      for (const [name, bytes] of Object.entries(files))
        carried.items.add(new File([Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0))], name));
      return carried;
    }"""
    contents = {name: b64encode(content).decode() for name, content in files.items()}
    event = {"dataTransfer": page.evaluate_handle(carry, contents)}
    page.dispatch_event("h1", "dragenter", event)
    expect(page.locator("#drop")).to_be_visible()
    page.dispatch_event("h1", "drop", event)


def at_once(page, *ids):
    """Clicks before the worker can answer."""
    page.evaluate("(ids) => ids.forEach((id) => document.getElementById(id).click())", ids)


def drag(page, start, end):
    (timeline := page.get_by_role("slider")).scroll_into_view_if_needed()
    box = timeline.bounding_box()
    for share, action in ((start, page.mouse.down), (end, page.mouse.up)):
        page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2, steps=2)
        action()


def test_the_sample_is_shown_played_and_saved_for_python(page, tmp_path):
    button(page, "Try the sample").press("Enter")
    expect(page.get_by_role("status")).to_contain_text("sample.flac is ready: 7.10 s in ")
    expect(page.locator("#kept-detail")).to_have_text("1,340 of 1,340, re-encoded from 16 bits")
    expect(page.locator("#speed")).to_have_text(re.compile(r"^[\d.]+× real time$"))
    original, tokens, decoded = (canvas.evaluate(COLOURS) for canvas in page.locator("canvas").all())
    assert min(original, decoded) > 200
    assert tokens == 16 + 1

    press(page, "Space")
    expect(page.locator("#clock")).to_have_text(re.compile(r"^[1-6]\.\d\d of 7.10 s"))
    press(page, "Shift+Tab", "Space")
    expect(page.get_by_role("button", pressed=True)).to_have_text("Original")
    press(page, "Space")
    expect(page.get_by_role("button", pressed=True)).to_have_count(0)
    assert float(page.locator("#clock").inner_text().split()[0]) >= 1  # the switch kept the place

    coded, decoded = save(page, "Save .lilac", tmp_path), save(page, "Save WAV", tmp_path)
    assert (coded.name, decoded.name, soundfile.info(decoded).subtype) == (
        "sample.lilac",
        "sample.decoded.wav",
        "PCM_16",
    )
    expect(page.locator("#size")).to_have_text(f"{coded.stat().st_size} bytes")
    lilac("encode", decoded, tmp_path / "again.lilac")
    assert (tmp_path / "again.lilac").read_bytes() == coded.read_bytes()


def test_files_of_python_open_and_are_saved_unchanged(page, words, tmp_path):
    (tmp_path / "words.wav").write_bytes(words)
    lilac("encode", tmp_path / "words.wav", coded := tmp_path / "python.lilac")
    lilac("decode", coded, decoded := tmp_path / "python.wav")
    for name, file in {"a.lilac": coded, "no suffix": coded, "b.wav": decoded}.items():
        show(page, name, file.read_bytes())
        expect(button(page, "Play original")).to_be_enabled(enabled=file == decoded)
        assert save(page, "Save .lilac", tmp_path).read_bytes() == coded.read_bytes()


def test_tokens_that_16_bits_cannot_hold_are_saved_in_floats(page, codec, tmp_path):
    lilac_codec.write_tokens(codec, np.zeros((20, 2), int), coded := tmp_path / "zeros.lilac")
    show(page, coded.name, coded.read_bytes())
    expect(page.locator("#kept-detail")).to_have_text("40 of 40, re-encoded from floats")
    lilac("encode", save(page, "Save WAV", tmp_path), tmp_path / "again.lilac")
    assert (tmp_path / "again.lilac").read_bytes() == coded.read_bytes()


def test_playing_stops_at_the_end_of_the_clip_or_the_span(page, words):
    show(page, "play me.wav", words)
    page.get_by_role("slider").focus()
    for keys, side, rest in (
        (["Space"], "Decoded", "0.00"),
        (["s"], "Original", "0.00"),
        (["ArrowRight", "Shift+PageUp", "Space"], "Original", "0.11"),
    ):
        page.evaluate(WATCH_PLAYING)
        press(page, *keys)
        page.wait_for_function("() => heard.size && !document.querySelector('[aria-pressed=true]')")
        assert page.evaluate("[...heard]") == [side]
        expect(page.locator("#clock")).to_have_text(f"{rest} of 1.25 s")


def test_a_span_is_cut_as_lilac_edit_cuts_it(page, words, tmp_path):
    def by_keyboard():
        page.get_by_role("slider").focus()
        press(page, "Home", *["ArrowRight"] * 3, *["Shift+ArrowRight"] * 4, "Shift+ArrowLeft", "Delete")

    def by_mouse():
        drag(page, 0.75, 0.25)
        button(page, "Cut").click()

    def by_typing():
        page.get_by_label("From").fill("1")
        page.get_by_label("To (s)").fill("1.25")
        press(page, "Enter")

    show(page, "cut me.wav", words)
    whole = save(page, "Save .lilac", tmp_path)
    for cut, span in ((by_keyboard, "0.32-0.64"), (by_mouse, "0.32-0.96"), (by_typing, "1-1.25")):
        cut()
        expect(button(page, "Undo all cuts")).to_be_enabled()
        lilac("edit", whole, tmp_path / "python.lilac", "--cut", span, "--force")
        lilac("encode", save(page, "Save WAV", tmp_path), tmp_path / "again.lilac", "--force")
        files = save(page, "Save .lilac", tmp_path), tmp_path / "python.lilac", tmp_path / "again.lilac"
        assert len({file.read_bytes() for file in files}) == 1
        button(page, "Undo all cuts").click()
        expect(page.locator("#clock")).to_have_text("0.00 of 1.25 s")

    for start, end, cause in (
        ("", "", "nothing is selected"),
        ("1", "", "“To” needs a time"),
        ("1", "0.5", "must be later"),
        ("0.5", "0.51", "shorter than a frame"),
        ("0", "9", "0 to 1.25 s"),
        ("0", "1.25", "leaves nothing"),
    ):
        page.get_by_label("From").fill(start)
        page.get_by_label("To (s)").fill(end)
        expect(page.get_by_role("alert")).to_be_hidden()
        press(page, "Enter")
        expect(page.get_by_role("alert")).to_contain_text(cause)


def test_a_cut_is_neither_saved_too_soon_nor_lost_unasked(page, words, tmp_path):
    show(page, "keep me.wav", words)
    drag(page, 0.25, 0.75)
    said = page.evaluate("""() => {
      document.querySelector("#cut").requestSubmit();
      document.querySelector("#save-wav").click();
      return document.querySelector("#problem-text").textContent;
    }""")
    assert said == "Saving: wait for the cut to end, or stop it."
    expect(page.locator("#clock")).to_have_text("0.00 of 0.61 s")
    expect(page.get_by_role("alert")).to_be_hidden()
    assert refuse_the_sample(page) == ["You have not saved your cuts. Go on all the same?"]
    assert soundfile.info(save(page, "Save WAV", tmp_path)).frames == 6 * 2560


def refuse_the_sample(page):
    asked = []
    page.once("dialog", lambda dialog: (asked.append(dialog.message), dialog.dismiss()))
    button(page, "Try the sample").click()
    return asked


def test_a_hundred_trips_change_no_token_and_can_be_stopped(page, speech, words):
    show(page, "stop me.wav", words)
    button(page, "Re-encode 100 times").click()
    expect(page.locator("#verdict")).to_contain_text("0 of 240 tokens changed")
    drop(page, late=words)
    expect(page.get_by_role("alert")).to_have_text("late: wait for the re-encoding to end, or stop it.")
    button(page, "Stop").dblclick()
    expect(page.get_by_role("status")).to_contain_text("0 of 240 tokens changed")
    assert 0 < page.locator("#cycles .same").count() < 100

    show(page, "a syllable.wav", sound_file(speech[24000:29000]))
    expect(page.locator("#cycles .same")).to_have_count(0)
    button(page, "Re-encode 100 times").click()
    expect(page.get_by_role("status")).to_have_text("100 trips: 0 of 40 tokens changed")
    expect(page.locator("#cycles .same")).to_have_count(100)


def test_a_decoder_that_wears_tokens_out_is_shown_up(visit, build, words, tmp_path):
    import onnx

    model = shutil.copytree(Path(lilac_codec.__file__).parent / "models" / "compact", tmp_path / "model")
    inverse = onnx.load(model / "inverse.onnx", load_external_data=False)
    for node in inverse.graph.node:
        for names in (node.input, node.output):
            names[:] = ["full" if name == "audio" else name for name in names]
    inverse.graph.node.append(onnx.helper.make_node("Constant", [], ["gain"], value_float=0.5))
    inverse.graph.node.append(onnx.helper.make_node("Mul", ["full", "gain"], ["audio"]))
    (model / "inverse.onnx").write_bytes(graph := inverse.SerializeToString())
    page = visit(build("fading", "--model", model))
    expect(page.get_by_role("alert")).to_contain_text("inverse.onnx does not match graphs.json")
    description = json.loads((model / "graphs.json").read_text())
    description["crc32"]["inverse.onnx"] = zlib.crc32(graph)
    (model / "graphs.json").write_text(json.dumps(description))
    build("fading", "--model", model)

    page.reload()
    show(page, "words.wav", words)
    kept = int(page.locator("#kept-detail").inner_text().split()[0])
    assert kept < 240
    button(page, "Re-encode 100 times").click()
    expect(page.locator("#cycles .changed").nth(4)).to_be_visible()
    press(page, "Escape")
    changed = int(page.locator("#verdict").inner_text().split()[2])
    assert changed > 240 - kept  # each trip starts from the one before
    page.close()


def test_bad_files_get_a_message_and_cost_nothing(page, codec, words, tmp_path):
    def lilac_file(frames):
        lilac_codec.write_tokens(codec, np.zeros((20, frames), int), tmp_path / f"{frames}.lilac")
        return (tmp_path / f"{frames}.lilac").read_bytes()

    coded = lilac_file(70)
    show(page, f"{MARKUP}.wav", words)
    for suffix, content, cause in [
        ("txt", b"Dear Marianne,", "not audio"),
        ("wav", b"", "is empty"),
        ("wav", words[:30], "not audio"),
        ("wav", sound_file(np.zeros(0), 44100), "holds no sound"),
        ("wav", sound_file(np.array([0, np.nan]), subtype="FLOAT"), "sample 1 is NaN"),
        ("wav", sound_file(np.zeros(301_000), 1000), "lasts 301 s, over the limit of 300 s"),
        ("flac", sound_file(np.zeros(301 * 8000), 8000, format="FLAC"), "lasts 301 s, over the limit of 300 s"),
        ("lilac", words, "not a .lilac file"),
        ("lilac", coded[:100] + b"\xff" + coded[101:], "damaged between 0.0 s and 3.4 s"),
        ("lilac", coded[:-1], "cut short or damaged after 6.8 s"),
        ("lilac", lilac_file(2820), "lasts 301 s, over the limit of 300 s"),
    ]:
        choose(page, f"{MARKUP}.{suffix}", content)
        expect(page.get_by_role("alert")).to_contain_text(f"{MARKUP}.{suffix}: {cause}")
        button(page, "Dismiss").press("Enter")
        expect(button(page, "Open a file")).to_be_focused()
    expect(page.locator("#name")).to_have_text(f"{MARKUP}.wav")
    assert page.title().startswith("lilac")
    assert lilac_codec.read_tokens(save(page, "Save .lilac", tmp_path)).shape == (20, 12)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "opus", "m4a"])
def test_a_file_that_is_cut_off_opens_with_a_warning(page, words, tmp_path, suffix):
    (tmp_path / "in").write_bytes(words)
    options = ["-page_duration", "100000", "-movflags", "faststart"]
    subprocess.run(["ffmpeg", "-v", "error", "-i", "in", *options, f"out.{suffix}"], cwd=tmp_path, check=True)
    show(page, f"whole.{suffix}", whole := (tmp_path / f"out.{suffix}").read_bytes())
    expect(page.get_by_role("alert")).to_be_hidden()
    choose(page, f"part.{suffix}", whole[: len(whole) * 3 // 4])
    expect(page.get_by_role("alert")).to_contain_text(f"part.{suffix}: cut short")


def test_five_minutes_are_measured_rightly(page, tmp_path):
    # An MP3 with no length in its header, whose silent start makes a browser guess far too much.
    source = ["-f", "lavfi", "-i", "anoisesrc=d=40:r=16000,adelay=160000", "-q:a", "0", "-write_xing", "0"]
    subprocess.run(["ffmpeg", "-v", "error", *source, mp3 := tmp_path / "200.mp3"], check=True)
    (wav := tmp_path / "saved.wav").write_bytes(sound_file(np.zeros(2813 * 2560)))
    for file in (mp3, wav):
        page.set_input_files("#file", file)
        expect(page.locator("#busy:visible #busy-label, #problem-text:visible")).to_have_text("Encoding")
        button(page, "Cancel").click()


def test_only_another_file_takes_over_from_one_that_is_loading(page, speech, words):
    show(page, "before.wav", words)
    choose(page, "long.wav", sound_file(np.tile(speech, 10)))
    expect(page.locator("#busy-label")).to_have_text(re.compile("Encoding|Decoding"))
    at_once(page, "cycle")
    expect(page.get_by_role("alert")).to_contain_text("Re-encoding: wait for the loading")
    drop(page, dropped=words, second=words, third=words)
    expect(page.locator("#name")).to_have_text("dropped")
    expect(page.get_by_role("alert")).to_contain_text("one file at a time, and left out 2 others")
    expect(page.locator("#drop:visible, #busy:visible")).to_have_count(0)


def test_a_refused_microphone_and_then_a_recording_that_nothing_discards(page, tmp_path):
    page.context.grant_permissions([])
    button(page, "Record").click()
    expect(page.get_by_role("alert")).to_contain_text("Microphone: permission was refused")
    page.context.grant_permissions(["microphone"])
    button(page, "Record").click()
    expect(page.locator("#record")).to_have_text(re.compile("Stop 0:0[1-9]"))
    button(page, "Try the sample").click()
    expect(page.get_by_role("alert")).to_contain_text("wait for the recording")
    # Cancelled as soon as its encoding begins.
    page.evaluate("""() => new MutationObserver((_, observer) => {
      observer.disconnect();
      document.querySelector("#cancel").click();
    }).observe(document.querySelector("#progress"), { attributes: true })""")
    press(page, "Escape", "Escape")  # the message, and then the microphone
    button(page, "Open the recording").click()
    expect(page.locator("#name")).to_have_text("recording")
    assert refuse_the_sample(page) == ["You have not saved your recording. Go on all the same?"]
    audio, _ = soundfile.read(save(page, "Save WAV", tmp_path))
    assert np.abs(audio).max() > 0.01  # the beeps of Chromium's fake device

    button(page, "Record").click()
    expect(page.locator("#record")).to_have_text(re.compile("Stop 0:0[1-9]"))
    page.locator("#record").dblclick()
    expect(button(page, "Play decoded")).to_be_focused()
    expect(page.locator("#record")).to_have_text("Record")
    save(page, "Save .lilac", tmp_path)


def test_every_bitrate_is_heard_at_one_position_and_saved_for_python(page, codec, words, tmp_path):
    def pick(bitrate):
        page.get_by_role("radio", name=f"{bitrate:,} b/s").check()
        expect(page.get_by_role("status")).to_contain_text(f"{bitrate:,} b/s")

    show(page, "rates.wav", words)
    page.get_by_role("slider").focus()
    press(page, "ArrowRight", "Shift+PageUp")
    files = {}
    for bitrate in map(int, codec.bitrates[::-1]):
        pick(bitrate)
        expect(page.locator("#clock")).to_have_text("1.17 of 1.25 s")
        expect(page.locator("#span-hint")).to_contain_text("Selected: 10 frames")
        files[bitrate] = file = save(page, "Save .lilac", tmp_path)
        expect(page.locator("#bitrates :has(:checked) span")).to_have_text(f"{file.stat().st_size:,} bytes")
        lilac("encode", save(page, "Save WAV", tmp_path), again := tmp_path / "again.lilac", "--bitrate", bitrate, "-f")
        assert again.read_bytes() == file.read_bytes()

    show(page, "1500.lilac", files[1500].read_bytes())
    expect(page.get_by_role("radio")).to_have_count(3)
    assert save(page, "Save .lilac", tmp_path).read_bytes() == files[1500].read_bytes()
    pick(1050)
    assert save(page, "Save .lilac", tmp_path).read_bytes() == files[1050].read_bytes()
    page.get_by_role("slider").focus()
    press(page, "Home", *["ArrowRight"] * 6)
    page.evaluate("""() => {
      const { play } = HTMLMediaElement.prototype;
      window.starts = [];
      HTMLMediaElement.prototype.play = function () {
        starts.push([this.src, this.currentTime]);
        return play.call(this);
      };
      document.querySelector("#play-decoded").click();
      document.querySelector("input[value='1500']").click();
    }""")
    (first, start), (second, switch) = page.evaluate("starts")
    assert (first != second, start, switch) == (True, pytest.approx(0.64), pytest.approx(0.64, abs=0.05))
    pick(750)


def test_on_a_small_phone(page, speech, swipe):
    desktop, scroller = page.viewport_size, page.locator("#scroller")
    page.set_viewport_size({"width": 320, "height": 600})
    show(page, "a_very_long_name_" * 8, sound_file(np.resize(speech, 90 * 2560)))  # 4 px a frame
    left, _, width, _ = (box := scroller.bounding_box()).values()
    middle = box["y"] + box["height"] / 2
    page.touchscreen.tap(left + 42, middle)
    expect(page.locator("#frame-number")).to_contain_text("Frame 11 ")
    swipe(page, left + 42, middle, 158, 0, hold=1500)
    selected = "Selected: 40 frames, from 1.07"
    expect(page.locator("#span-hint")).to_contain_text(selected)
    button(page, "Play decoded").evaluate("(button) => button.click()")
    page.evaluate(SLOW_TIMERS, 20)
    swipe(page, left + 200, middle, -150, 0)
    page.evaluate(SLOW_TIMERS, 1)
    page.wait_for_function("() => document.querySelector('#scroller').scrollLeft > 0")
    expect(page.locator("#span-hint")).to_contain_text(selected)

    assert page.evaluate(OVERFLOW) == 0
    assert max(label.bounding_box()["width"] for label in page.locator(".label").all()) <= width
    controls = page.locator("button:visible, input:visible").all()
    assert min(control.bounding_box()["height"] for control in controls) >= 44
    page.set_viewport_size(desktop)


def test_the_licences_open_beside_the_page_though_a_message_shows(page):
    choose(page, "empty.wav", b"")
    expect(page.get_by_role("alert")).to_contain_text("is empty")
    with page.expect_popup() as popup:
        page.get_by_role("link", name="Licences").click()
    expect(popup.value.locator("body")).to_contain_text("Apache License")
    popup.value.close()


def test_a_download_that_stalls_or_is_wrong_can_be_tried_again(visit, site):
    page, held = visit(site, "licenses.txt"), []
    page.context.route("**/*.wasm", lambda route: route.fulfill(body="<p>Log in to this network"), times=1)
    page.context.route("**/graphs.json", lambda route: held.append(route), times=1)
    page.goto(site)
    for cause in ("nothing came for 30 s", "the runtime is damaged"):
        expect(page.get_by_role("alert")).to_contain_text(cause)
        button(page, "Try again").click()
    expect(page.locator("#readiness")).to_have_text("Codec ready")
    page.close()


def test_the_packed_archive_has_a_readme_and_the_licence(site):
    command = ["npm", "pack", "--dry-run", "--json", "--silent"]
    (archive,) = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2] / "web"))
    assert {"README.md", "LICENSE", "dist/package/NOTICE"} <= {file["path"] for file in archive["files"]}
