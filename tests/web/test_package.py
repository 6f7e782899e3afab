"""The TypeScript package in Chromium, against Python."""

import io
import re
import struct
import zlib
from base64 import b64decode, b64encode
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

import lilac_codec
from lilac_codec.bitstream.tags import NAMES
from lilac_codec.bitstream.tokens import lilac_bytes, read_token_file

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
VECTORS = ROOT / "tests/bitstream/vectors"
TAGS = {name: f"Ёж {name}\n<b>" for name in NAMES}
SET_UP = """async () => {
  window.lilac = await import("./lilac.js");
  window.codec = await lilac.load("model", { wasm: "ort-wasm-simd-threaded.wasm" });
  window.refusal = async (work) => {
    try { await work(); } catch (error) { return `${error.name}: ${error.message}`; }
  };
}"""
# Arrays cross as base64, since Playwright takes long over lists.
CALL = """async (given) => {
  const types = { uint8: Uint8Array, float32: Float32Array };
  const unwrap = (value) => value?.base64 === undefined ? value
    : new types[value.type](Uint8Array.from(atob(value.base64), (letter) => letter.charCodeAt(0)).buffer);
  const wrap = (value) => Array.isArray(value) ? value.map(wrap) : !ArrayBuffer.isView(value) ? value : {
    type: value instanceof Uint8Array ? "uint8" : "float32",
    base64: btoa(Array.from(new Uint8Array(value.slice().buffer), (byte) => String.fromCharCode(byte)).join("")),
  };
  return wrap(await (FUNCTION)(...given.map(unwrap)));
}"""


@pytest.fixture(scope="module")
def js(visit, site):
    """Calls a JavaScript function that sees `lilac` and `codec`. Bytes and NumPy arrays become typed arrays."""
    page = visit(site, "licenses.txt")
    page.evaluate(SET_UP)

    def wrap(value):
        value = np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
        if isinstance(value, np.ndarray):
            return {"type": value.dtype.name, "base64": b64encode(value.tobytes()).decode()}
        return value

    def unwrap(value):
        if isinstance(value, dict) and "base64" in value:
            return np.frombuffer(b64decode(value["base64"]), value["type"]).copy()
        return list(map(unwrap, value)) if isinstance(value, list) else value

    return lambda function, *given: unwrap(page.evaluate(CALL.replace("FUNCTION", function), list(map(wrap, given))))


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech).numpy()


def flat(tokens):
    return np.asarray(tokens).T.astype(np.uint8).ravel()


def as_16_bits(audio):
    return np.rint(audio * 2**15).clip(-(2**15), 2**15 - 1).astype(np.int16)


def lilac_file(codec, tokens, folder, samples=None, tags=None):
    lilac_codec.write_tokens(codec, tokens, folder / "python.lilac", samples=samples, tags=tags)
    return (folder / "python.lilac").read_bytes()


def sound_file(audio, rate=24000, subtype="PCM_16", format="WAV"):
    soundfile.write(file := io.BytesIO(), audio, rate, subtype, format=format)
    return file.getvalue()


def test_speech_gets_the_tokens_of_python(js, speech, tokens):
    assert (js("(audio) => codec.encode(audio)", speech) == flat(tokens)).all()


def test_each_gets_every_token_back_from_the_decode_of_the_other(js, codec, tokens):
    ours = js("(tokens) => codec.decode(tokens)", flat(tokens))
    theirs = codec.decode(tokens).numpy()
    assert (codec.encode(as_16_bits(ours)).numpy() == tokens).all()
    assert (js("(audio) => codec.encode(lilac.roundTo16Bits(audio))", theirs) == flat(tokens)).all()
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99  # and it is the same sound


@pytest.mark.parametrize("bitrate", [1050, 1500, 3000])
def test_a_higher_rate_is_interchangeable_with_python(js, codec, speech, tmp_path, bitrate):
    codec, audio = codec.at(bitrate), speech[20000:45000]
    tokens = codec.encode(audio).numpy()
    encode = "(audio, bitrate) => codec.at(bitrate).encode(audio)"
    assert (js(encode, audio, bitrate) != flat(tokens)).sum() <= 1  # a recording's value may lie on an edge

    through_a_file = """async (file) => {
      const rate = lilac.rateOf(codec.rates, file);
      const clip = lilac.readLilac(rate, file);
      const lowest = lilac.writeLilac(codec, lilac.lower(rate, clip, codec));
      return [await codec.at(rate.bitrate).decode(clip.tokens), lilac.writeLilac(rate, clip), lowest];
    }"""
    ours, written, lowest = js(through_a_file, file := lilac_file(codec, tokens, tmp_path))
    assert (written.tobytes(), lowest.tobytes()) == (file, lilac_file(codec, tokens[:20], tmp_path))
    theirs = codec.decode(tokens).numpy()
    assert (codec.encode(as_16_bits(ours)).numpy() == tokens).all()
    assert (js(encode, (as_16_bits(theirs) / 2**15).astype(np.float32), bitrate) == flat(tokens)).all()
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99


def test_streams_at_a_rate_that_was_loaded(js, codec, speech):
    stream = """async (audio) => {
      const higher = await lilac.load("model", { bitrate: 1500 });
      const [encoder, decoder, played] = [higher.streamEncoder(), higher.streamDecoder(), []];
      for (let at = 0; at < audio.length; at += 1000) {
        played.push(await decoder.push(await encoder.push(audio.subarray(at, at + 1000))));
      }
      return [higher.bitrates, ...played, await decoder.push(await encoder.flush()), await decoder.flush()];
    }"""
    bitrates, *played = js(stream, audio := speech[20000:35000])
    assert bitrates == list(codec.bitrates)
    assert codec.at(1500).encode(as_16_bits(np.concatenate(played))).equal(codec.at(1500).encode(audio))


@pytest.mark.parametrize("gain", [0, 0.003, 30])
def test_silent_faint_and_overdriven_speech_comes_back_from_16_bits(js, codec, speech, gain):
    tokens = codec.encode((gain * speech[20000:50000]).clip(-1, 1)).numpy()
    audio = js("(tokens) => codec.decode(tokens)", flat(tokens))
    assert np.abs(audio).max() <= 1
    assert (codec.encode(as_16_bits(audio)).numpy() == tokens).all()


def test_the_search_spends_its_budget_as_in_python(js, codec, speech, monkeypatch):
    from lilac_codec.models.compact.decoder.synthesis import Synthesis

    spoken, hopeless = codec.encode(speech[20000:32800]).numpy(), np.zeros((20, 2), int)
    tokens, rounds, improve = np.hstack([spoken, hopeless, spoken, hopeless]), [], Synthesis.improve
    monkeypatch.setattr(Synthesis, "improve", lambda *given: rounds.append(given[3]) or improve(*given))
    codec.decode(tokens)
    watched = """async (tokens) => {
      const [{ graphs }, rounds] = [codec, []];
      graphs.run = (name, inputs, state) => {
        if (inputs.round) rounds.push(Number(inputs.round.data[0]));
        return Object.getPrototypeOf(graphs).run.call(graphs, name, inputs, state);
      };
      return [await codec.decode(tokens).finally(() => delete graphs.run), rounds];
    }"""
    audio, our_rounds = js(watched, flat(tokens))
    assert max(rounds) > 0
    assert our_rounds == rounds
    assert (codec.encode(audio).numpy() == tokens).all()


@pytest.mark.parametrize("samples", [0, 1, 2560, 2561, 2720, 4 * 2560, 32 * 2560, 32 * 2560 + 160])
def test_clips_that_end_at_an_edge(js, codec, speech, samples):
    tokens = js("(audio) => codec.encode(audio)", speech[:samples])
    assert tokens.tolist() == flat(codec.encode(speech[:samples])).tolist()
    if samples <= 4 * 2560:
        again = js("async (tokens) => codec.encode(lilac.roundTo16Bits(await codec.decode(tokens)))", tokens)
        assert again.tolist() == tokens.tolist()


def test_streams_give_their_output_when_those_of_python_do(js, codec, speech):
    stream = """(make, input, sizes) => {
      const stream = codec[make]();
      const pushes = sizes.map((size) => {
        const chunk = input.slice(0, size);
        input = input.subarray(size);
        const output = stream.push(chunk);
        chunk.fill(0);
        return output;
      });
      return Promise.all([stream.lookahead, ...pushes, stream.flush()]);
    }"""

    def compare(make, python, whole, sizes):
        given, scale = (whole, 1) if whole.ndim == 1 else (flat(whole), 20)
        lookahead, *outputs = js(stream, make, given, [size * scale for size in sizes])
        wanted = [*map(python.push, np.split(whole, np.cumsum(sizes)[:-1], -1)), python.flush()]
        assert (lookahead, list(map(len, outputs))) == (python.lookahead, [part.numel() for part in wanted])
        return np.concatenate(outputs)

    sizes = [0, 2719, 1, 2559, 1, 0, 9000, 128, 7000]
    tokens = codec.encode(audio := speech[20000:][: sum(sizes)]).numpy()
    assert (compare("streamEncoder", codec.stream_encoder(), audio, sizes) == flat(tokens)).all()
    decoded = compare("streamDecoder", codec.stream_decoder(), tokens, [1, 0, 2, 1, 1, 0, 4])
    assert (codec.encode(as_16_bits(decoded)).numpy() == tokens).all()


def test_work_reports_its_progress_and_stops(js, speech):
    stop_early = """async (audio) => {
      const [stop, reports] = [new AbortController(), []];
      const onProgress = (done) => reports.push(done) > 1 && stop.abort();
      return [await refusal(() => codec.encode(audio, { signal: stop.signal, onProgress })), reports];
    }"""
    refusal, (first, last) = js(stop_early, speech)
    assert refusal.startswith("AbortError")
    assert 0 == first < last < 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("codec.encode([0, 0])", "pass the audio as a Float32Array"),
        ("codec.encode(Float32Array.of(0, NaN))", "sample 1 is NaN"),
        ("codec.decode(new Uint8Array(21))", "not whole frames"),
        ("codec.streamDecoder().push(new Uint8Array(20).fill(16))", "token 0 is 16"),
        ("{ const stream = codec.streamEncoder(); stream.flush(); return stream.flush(); }", "was flushed"),
        ("lilac.writeLilac(codec, { tokens: new Uint8Array(20), samples: 2561 })", "are not 1 frames"),
        ("lilac.writeLilac(codec, { tokens: new Uint8Array(), samples: 0, tags: { gps: 'x' } })", "no tag gps"),
        ("lilac.writeLilac(codec, { tokens: new Uint8Array(), samples: 0, tags: { title: 'a\\0' } })", "no NUL"),
        ("lilac.cut(codec, { tokens: new Uint8Array(40), samples: 5000 }, 1, 3)", "from 0 to 2"),
        ("codec.at(1000)", "no bitrate 1000; pass 750"),
        ("lilac.lower(codec, { tokens: new Uint8Array(20) }, { coordinates: 40 })", "cannot raise 20"),
        ("lilac.load('nowhere')", "nowhere/graphs.json (status 404)"),
    ],
)
def test_bad_input_is_refused_by_name(js, call, cause):
    refusal = js(f"() => refusal(() => {call})")
    assert refusal.startswith("LilacError")
    assert cause in refusal


@pytest.mark.parametrize("frames", [0, 1, 31, 32, 33, 64, 100])
def test_lilac_files_are_those_of_python_to_the_byte(js, codec, tmp_path, frames):
    tokens, samples = np.random.default_rng(frames).integers(16, size=(20, frames)), max(2560 * frames - 77, 0)
    file = lilac_file(codec, tokens, tmp_path, samples)
    assert (
        js("(tokens, samples) => lilac.writeLilac(codec, { tokens, samples })", flat(tokens), samples).tobytes() == file
    )
    read, *rest = js("(file) => Object.values(lilac.readLilac(codec, file))", file)
    assert (read.tolist(), rest) == (flat(tokens).tolist(), [samples, False])


@pytest.mark.parametrize("name", [path.name for path in sorted(VECTORS.glob("*.lilac"))])
def test_the_vectors_are_read_and_written_to_the_byte(js, name):
    data, file = (VECTORS / name).read_bytes(), read_token_file(VECTORS / name)
    layout = {"frameSize": 2560, "coordinates": len(file.tokens), "levels": 16}
    analysis = layout | {"analysisId": file.header.analysis_id.hex()}
    again = """(analysis, file) => {
      const clip = lilac.readLilac(analysis, file.buffer);
      const fixed = lilac.writeLilac(analysis, clip, { compress: false });
      return [clip.tokens, clip.tags, fixed, lilac.writeLilac(analysis, lilac.readLilac(analysis, fixed))];
    }"""
    tokens, tags, fixed, written = js(again, analysis, data)
    assert (tokens.tolist(), tags, written.tobytes()) == (flat(file.tokens).tolist(), file.tags, data)
    assert fixed.tobytes() == lilac_bytes(replace(file.header, compressed=False), file.tokens, file.samples)
    too_long = "(analysis, file) => refusal(() => lilac.readLilac(analysis, file, { maxSeconds: 1 }))"
    assert "over the limit of 1 s" in js(too_long, analysis, data)


def test_a_file_of_the_release_opens(js):
    stored = ROOT / "tests" / "release" / "stored"
    file = (stored / "sample.lilac").read_bytes()
    assert (js("(file) => lilac.readLilac(codec, file).tokens", file) == flat(np.load(stored / "sample.npy"))).all()


@pytest.mark.parametrize("path", ["release/stored/sample.lilac", "bitstream/vectors/750.lilac"])
def test_any_damage_to_a_file_is_refused(js, path):
    file = (ROOT / "tests" / path).read_bytes()
    damage = """(file) => Promise.all([...file.keys()]
      .flatMap((at) => [file.with(at, file[at] ^ (1 << at % 8)), file.slice(0, at), file.filter((_, i) => i != at)])
      .concat(Uint8Array.of(...file, 0), Uint8Array.of(...file, ...file))
      .map((damaged) => refusal(() => lilac.readLilac(codec, damaged))))"""
    assert {str(refusal).split(":")[0] for refusal in js(damage, file)} == {"LilacError"}


@pytest.mark.parametrize(
    ("at", "byte", "cause"), [(4, 3, "newer"), (5, 8, "newer"), (8, 9, "another"), (11, 0, "another")]
)
def test_sound_headers_that_do_not_suit_are_refused(js, codec, tokens, tmp_path, at, byte, cause):
    file = bytearray(lilac_file(codec, tokens, tmp_path))
    file[at] = byte
    file[19:23] = struct.pack("<I", zlib.crc32(file[:19]))
    assert cause in js("(file) => refusal(() => lilac.readLilac(codec, file))", bytes(file))


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize("format", ["WAV", "WAVEX"])
def test_wav_is_read_sample_for_sample(js, speech, subtype, format):
    file = sound_file(speech[20000:21001], subtype=subtype, format=format)
    audio = js("async (file) => (await lilac.readAudio(new Blob([file]))).audio", file)
    assert np.array_equal(audio, soundfile.read(io.BytesIO(file), dtype="float32")[0])


@pytest.mark.parametrize("gains", [(1, 0.5), (1, -1), (0, 1), (0, 0), (1, 0.01, -0.7)])
def test_channels_are_mixed_as_in_python(js, speech, gains):
    file = sound_file(np.outer(speech[20000:24000], gains))
    audio = js("async (file) => (await lilac.readAudio(new Blob([file]))).audio", file)
    np.testing.assert_allclose(audio, lilac_codec.read_audio(io.BytesIO(file))[0], atol=1e-7)


@pytest.mark.parametrize(
    ("rate", "format", "subtype"), [(44100, "WAV", "PCM_16"), (16000, "WAV", "ULAW"), (48000, "OGG", "OPUS")]
)
def test_other_formats_and_rates_go_through_the_browser(js, rate, format, subtype):
    def tone(rate):
        return 0.5 * np.sin(2 * np.pi * 220 * np.arange(rate) / rate)

    audio = js(
        "async (file) => (await lilac.readAudio(new Blob([file]))).audio", sound_file(tone(rate), rate, subtype, format)
    )
    assert len(audio) == pytest.approx(24000, abs=1)
    np.testing.assert_allclose(audio[2000:22000], tone(24000)[2000:22000], atol=0.05)


@pytest.mark.parametrize("format", ["int16", "float32"])
def test_wav_is_written_as_python_writes_it(js, speech, format):
    from lilac_codec.audio.writers import as_stored, write_wav
    from lilac_codec.files.formats import SampleFormat

    audio = np.concatenate([speech[20000:21000], np.float32([-2, -1, 1, 2]), np.arange(-9, 9, dtype="f") / 2**16])
    stored, parts = SampleFormat[format.upper()], []
    tags = TAGS | {"comment": TAGS["comment"] + "\nlilac_samples=1000 lilac_whole=1"}
    write_wav(parts.append, [as_stored(audio, stored)], stored, len(audio), tags)
    note = {"samples": 1000, "whole": True, "tags": TAGS}
    written = js("(audio, note, format) => lilac.writeWav(audio, note, format)", audio, note, format)
    assert written.tobytes() == b"".join(parts)


@pytest.mark.parametrize("suffix", [".wav", ".flac"])
def test_a_decode_by_python_encodes_to_its_own_file(js, codec, tokens, tmp_path, suffix):
    file = lilac_file(codec, tokens[:, 8:16], tmp_path, 20001, TAGS)
    lilac_codec.decode_file(codec, tmp_path / "python.lilac", decoded := tmp_path / f"decoded{suffix}")
    encode = """async (sound) => {
      const { audio, note } = await lilac.readAudio(new Blob([sound]));
      const [tokens, samples] = [await codec.encode(audio), lilac.trueLength(codec, audio.length, note)];
      const file = lilac.writeLilac(codec, { tokens, samples, tags: note.tags });
      return [file, lilac.trueLength(codec, audio.length - 2560, note)];
    }"""
    written, length_if_edited = js(encode, decoded.read_bytes())
    assert (written.tobytes(), length_if_edited) == (file, 7 * 2560)


@pytest.mark.parametrize("name", ["in.wav", "in.flac"])
def test_the_tags_of_a_recording_are_those_that_python_keeps(js, codec, speech, ffmpeg, tmp_path, name):
    (tmp_path / "plain.wav").write_bytes(sound_file(speech[:2560]))
    given = TAGS | {"title": " a" + "é" * 3000, "location": "Chawton"}
    metadata = [word for pair in given.items() for word in ("-metadata", "=".join(pair))]
    ffmpeg("-i", tmp_path / "plain.wav", *metadata, tmp_path / name)
    lilac_codec.encode_file(codec, tmp_path / name, tmp_path / "a.lilac", warn=lambda _: None)
    tags = js("async (file) => (await lilac.readAudio(new Blob([file]))).note.tags", (tmp_path / name).read_bytes())
    assert tags == read_token_file(tmp_path / "a.lilac").tags == TAGS | {"title": "a" + "é" * 2047}


def test_the_example_in_the_manual_runs(js, speech):
    (example,) = re.findall(r"```js\n(.*?)```", (ROOT / "docs" / "browser.md").read_text("utf-8"), re.DOTALL)
    program = re.sub(r'import \* as (.*) from "(.*)";', r'const \1 = await import("\2");', example)
    run = f"async (content) => {{ const file = new Blob([content]); {program}; return [tokens, again]; }}"
    tokens, again = js(run, sound_file(speech[20000:30000]))
    assert len(tokens) == 80
    assert (tokens == again).all()
