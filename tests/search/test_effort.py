"""What the encoder's search gains, and what it must not depend on."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch
from pystoi import stoi

import lilac_codec
from lilac_codec import AudioError, ModelError, StreamError
from lilac_codec.models.state import StreamState
from lilac_codec.search import windows
from lilac_codec.search.distance import Distance
from lilac_codec.search.efforts import RENDERS


def distance(codec, tokens, audio, seed=0):
    decoded = codec.decode(tokens, seed).clone()[None]
    measure = Distance(torch.tensor(np.pad(audio, (0, decoded.shape[1] - len(audio))))[None])
    return float(measure(measure.bands(decoded)))


def wav(audio):
    file = io.BytesIO()
    soundfile.write(file, audio, 24000, "FLOAT", format="WAV")
    file.seek(0)
    return file


@pytest.mark.parametrize("seed", [0, 21, 22])
def test_the_decode_is_nearer_with_any_seed(codec, clip, plain, searched, seed):
    assert distance(codec, searched, clip, seed) < 0.95 * distance(codec, plain, clip, seed)
    before, after = (stoi(clip, codec.decode(t, seed).numpy()[: len(clip)], 24000) for t in (plain, searched))
    assert after > before + 0.003


def test_the_search_gains_nothing_by_turning_the_sound_down(codec, clip, plain, searched):
    audio, decoded = torch.tensor(np.pad(clip, (0, -len(clip) % 2560)))[None], codec.decode(plain).clone()[None]
    measure = Distance(audio)
    assert measure(measure.bands(0.8 * decoded)) > 0.995 * measure(measure.bands(decoded))
    assert abs(20 * np.log10(float(codec.decode(searched).std() / audio.std()))) < 0.5


def test_a_search_that_goes_astray_gives_the_tokens_of_effort_0(codec, clip, plain, monkeypatch):
    monkeypatch.setattr(windows, "descend", lambda space, distance, positions, low, *others: low)
    assert torch.equal(codec.encode(clip, effort=1), plain)


@pytest.mark.slow
def test_the_tokens_depend_on_the_audio_alone(codec, clip, hasty):
    audio = clip[:41_000]
    expected = codec.encode(audio, effort=1)
    assert not torch.equal(expected, codec.encode(audio))

    def on_three_threads(audio):
        torch.get_num_threads()  # a thread's first call resets its count to whatever any thread set last
        torch.set_num_threads(3)
        with torch.inference_mode(), torch.autocast("cpu"):
            tokens = codec.encode(audio, effort=1)
        assert torch.get_num_threads() == 3
        return tokens

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(2) as pool:
        batch, listed = pool.map(on_three_threads, [np.stack([0 * audio, audio])[:, None], [audio]])
    torch.set_num_threads(threads)
    assert torch.equal(batch[1], expected)
    assert torch.equal(listed[0], expected)
    assert all(parameter.grad is None for parameter in codec.model.parameters())


@pytest.mark.slow
def test_a_long_recording_is_searched_in_bounded_windows_however_it_arrives(codec, speech, hasty):
    audio = speech[: 44 * 2560]
    whole, search, parts, held = codec.encode(audio, effort=1), windows.Search(codec.model, 1, 20), [], []
    for index, chunk in enumerate(chunks := torch.tensor(audio).split(3001)):
        parts.append(search(chunk[None], StreamState(final=index == len(chunks) - 1))[0].T)
        held.append(search.clip.audio.shape[1] // 2560)
    assert torch.equal(torch.cat(parts, 1), whole)
    assert max(held) <= search.before + search.window + search.after + 5 < 44
    assert torch.equal(codec.encode(codec.decode(whole), effort=1), whole)

    def at_the_seams(tokens):
        decoded, spans = codec.decode(tokens)[None], [slice((f - 2) * 2560, (f + 2) * 2560) for f in (10, 20, 30)]
        measures = [Distance(torch.tensor(audio[span])[None]) for span in spans]
        return sum(measure(measure.bands(decoded[:, span])) for measure, span in zip(measures, spans, strict=True))

    assert at_the_seams(whole) < at_the_seams(codec.encode(audio))


@pytest.mark.slow
def test_a_file_gets_the_tokens_of_encode_and_tells_its_progress(codec, clip, hasty):
    out, told = io.BytesIO(), []
    lilac_codec.encode_file(codec, wav(clip), out, token_format="npy", effort=1, progress=lambda *at: told.append(at))
    assert np.array_equal(np.load(io.BytesIO(out.getvalue())), codec.encode(clip, effort=1))
    done, totals = zip(*told, strict=True)
    assert list(done) == sorted(done)
    assert np.diff([0, *done]).max() < 0.2 * done[-1]
    assert set(totals) == {done[-1]} == {len(clip) / 24000}


def test_ctrl_c_in_the_search_leaves_no_file(codec, clip, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lilac_codec.encode_file(codec, wav(clip), tmp_path / "a.lilac", effort=3, progress=interrupt)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("samples", [0, 1, 2560, 2561])
def test_the_shortest_clips(codec, clip, hasty, samples):
    audio = clip[20_000 : 20_000 + samples]
    assert codec.encode(audio, effort=1).shape == codec.encode(audio).shape


@pytest.mark.slow
def test_the_published_network_is_searched_through_the_same_contract(shared, clip, monkeypatch):
    codec, audio = lilac_codec.load(shared / "published" / "narrow.pt"), clip[12_000:][: 4 * 2560]
    monkeypatch.setitem(RENDERS, 1, 5)
    monkeypatch.setattr(type(codec.model.search_space()), "window_seconds", 0.2)
    monkeypatch.setattr(windows, "_AFTER_SECONDS", 0.1)  # so two windows
    tokens = codec.encode(audio, effort=1)
    assert distance(codec, tokens, audio) < distance(codec, codec.encode(audio), audio)
    for effort in (0, 3):
        assert torch.equal(codec.encode(codec.decode(tokens), effort=effort), tokens)


@pytest.mark.parametrize("effort", [-1, 4, 1.0, "1", True, None])
def test_an_unknown_effort_is_refused(codec, clip, effort):
    with pytest.raises(AudioError, match="effort must be a whole number from 0 to 3"):
        codec.encode(clip, effort=effort)


def test_a_live_stream_takes_effort_0_alone(codec, clip, plain):
    stream = codec.stream_encoder(effort=0)
    assert torch.equal(torch.cat([stream.push(clip), stream.flush()], 1), plain)
    with pytest.raises(StreamError, match="cannot keep up with effort 1, which waits for seconds"):
        codec.stream_encoder(effort=1)


def test_the_onnx_runtime_is_refused_with_the_remedy(clip):
    light = lilac_codec.load(runtime="onnx")
    with pytest.raises(ModelError, match="effort 2 needs the torch runtime"):
        light.encode(clip, effort=2)
