"""From a tokenizer to generated audio, on a model with random weights, which breaks every rule that it is let."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from lilac_codec import AudioWarning, ModelError, StreamError, TokenError, Vocabulary

pytestmark = pytest.mark.slow  # importing the library's models takes seconds
TEXTS = ["Hi.", "A longer text.", ""]


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def hf():
    from lilac_codec.integrations import transformers

    return transformers


@pytest.fixture(scope="module")
def voice(hf, tiny_base, codec):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(tiny_base), AutoModelForCausalLM.from_pretrained(tiny_base)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        vocabulary = hf.add_speech_tokens(tokenizer, codec=codec, model=model)
        model.resize_token_embeddings(vocabulary.size + 5)  # as when it is padded to a round number
        torch.nn.init.normal_(model.get_input_embeddings().weight, std=0.1)

    def generate(prompt, **options):
        return model.generate(**prompt, logits_processor=[hf.SpeechLogitsProcessor(vocabulary)], **options)

    def prompt(texts, clips=None):
        return hf.prompt_batch(tokenizer, vocabulary, texts, clips)

    return SimpleNamespace(tokenizer=tokenizer, model=model, vocabulary=vocabulary, generate=generate, prompt=prompt)


@pytest.fixture(scope="module")
def clips(codec, speech):
    tokens = codec.encode(speech[24000:][: 3 * 2560])
    return [tokens[:, :2], tokens[:, :0], tokens]


@pytest.mark.parametrize("kind", ["fast", "python"])
def test_a_tokenizer_keeps_its_ids_and_gains_those_of_speech(kind, hf, tiny_base, codec, tmp_path):
    from transformers import AutoTokenizer, ByT5Tokenizer

    tokenizer = AutoTokenizer.from_pretrained(tiny_base) if kind == "fast" else ByT5Tokenizer()
    count, before = len(tokenizer), tokenizer("Some text.").input_ids
    vocabulary = hf.add_speech_tokens(tokenizer, codebooks=20)
    assert vocabulary == Vocabulary.for_codec(codec, 20, count + 2, start_id=count, end_id=count + 1)
    tokenizer.save_pretrained(tmp_path)
    for each in tokenizer, AutoTokenizer.from_pretrained(tmp_path):
        assert hf.add_speech_tokens(each, 20, codec=codec) == vocabulary
        assert each("Some text.").input_ids == before
        assert each.convert_ids_to_tokens(vocabulary.offset + 35) == "<|lilac_2_3|>"
        for codebooks, message in (10, "other codebooks"), (4, "4,194,304 ids"):
            with pytest.raises(TokenError, match=message):
                hf.add_speech_tokens(each, codebooks, codec=codec)
        assert len(each) == vocabulary.size
        ids = hf.prompt_batch(each, vocabulary, ["<|lilac_end|><|lilac_2_3|>"]).input_ids[0]
        assert ids[:-1].max() < count


@pytest.mark.parametrize("tied", [True, False])
def test_new_embeddings_are_spread_as_the_old_ones_which_stay(tied, hf, tiny_base, codec):
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(tiny_base, tie_word_embeddings=tied))
    layers = model.get_input_embeddings, model.get_output_embeddings
    before = [layer().weight.detach().mul_(3).add_(0.5).clone() for layer in layers[: 2 - tied]]
    vocabulary = hf.add_speech_tokens(AutoTokenizer.from_pretrained(tiny_base), 20, codec=codec, model=model)
    for layer, old in zip(layers, [before[0], before[-1]], strict=True):
        kept, new = layer().weight.detach().split([len(old), vocabulary.size - len(old)])
        assert kept.equal(old)
        assert (new.mean(), new.std(0).mean()) == pytest.approx((0.5, 0.06), rel=0.1)


def test_only_speech_and_its_end_are_learned(hf, voice, clips):
    vocabulary = voice.vocabulary
    batch = hf.training_batch(voice.tokenizer, vocabulary, TEXTS, [clip.tolist() for clip in clips])
    prompts = voice.prompt(TEXTS, clips)
    for row, (text, clip) in enumerate(zip(TEXTS, clips, strict=True)):
        head = [*voice.tokenizer(text).input_ids, vocabulary.start_id]
        tail = [*vocabulary.flatten(clip).tolist(), vocabulary.end_id]
        length = len(head + tail)
        assert batch.input_ids[row, :length].tolist() == head + tail
        assert batch.attention_mask[row].tolist() == [1] * length + [0] * (32 - length)
        assert batch.labels[row].tolist() == [-100] * len(head) + tail + [-100] * (32 - length)
        assert prompts.input_ids[row, 1 - length :].tolist() == head + tail[:-1]
        assert prompts.attention_mask[row].tolist() == [0] * (32 - length) + [1] * (length - 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"do_sample": True, "top_k": 5, "num_return_sequences": 3},
        {"num_beams": 3, "num_return_sequences": 3},
        {"num_beams": 2, "do_sample": True},
        {"forced_eos_token_id": 0, "no_repeat_ngram_size": 1, "pad_token_id": 0},
    ],
    ids=["greedy", "sampled", "beams", "sampled beams", "other rules"],
)
def test_generate_gives_valid_ids_and_ends_between_frames(options, voice, clips):
    vocabulary, prompt = voice.vocabulary, voice.prompt(TEXTS, clips)
    prompt = {name: rows[:, :-1] for name, rows in prompt.items()}  # two rows stop within a frame, and one at its text

    def after_start(row):
        return row[len(row) - row[::-1].index(vocabulary.start_id) :]

    # The bias makes the end the likeliest id at every step after the twelfth.
    eager = {"min_new_tokens": 12, "sequence_bias": [[[vocabulary.end_id], 50.0]]}
    for row in voice.generate(prompt, max_new_tokens=40, **eager, **options).tolist():
        speech = after_start(row)
        assert vocabulary.unflatten(speech[: speech.index(vocabulary.end_id)]).shape[1] >= 2
    for row in voice.generate(prompt, max_new_tokens=14, min_new_tokens=14, **options).tolist():
        assert all(each in vocabulary.valid_ids(place) for place, each in enumerate(after_start(row)))


def test_the_processor_changes_no_valid_score_and_needs_no_marks(hf):
    scores, plain = torch.randn(3, 330), Vocabulary(offset=3)
    masked = hf.SpeechLogitsProcessor(plain)(torch.tensor([[1], [3], [322]]), scores)
    assert masked.equal(scores.masked_fill(~plain.mask(torch.tensor([0, 1, 0]), 330), -torch.inf))
    marked = hf.SpeechLogitsProcessor(replace(plain, start_id=1, end_id=2))
    allowed = [row.isfinite().nonzero()[:, 0].tolist() for row in marked(torch.tensor([[0], [1], [2]]), scores)]
    assert allowed == [[1], [*range(2, 19)], [2]]
    assert marked(torch.zeros(3, 0, dtype=torch.long), scores)[0].isfinite().sum() == 17


def test_output_becomes_audio_and_a_cut_frame_is_dropped_with_a_warning(hf, voice, codec, clips):
    output = voice.generate(voice.prompt(TEXTS, clips), min_new_tokens=13, max_new_tokens=13)
    with pytest.warns(AudioWarning, match=r"row \d stops within a frame, whose 3 of 10 ids are dropped") as said:
        audio = hf.decode_speech(codec, voice.vocabulary, output)
    assert len(said) == 3
    for each, clip, row in zip(audio, clips, output, strict=True):
        assert codec.encode(each).equal(torch.cat([clip, voice.vocabulary.unflatten(row[-13:-3])], 1))
    assert hf.decode_speech(codec, voice.vocabulary, output[0, :-3].tolist()).equal(audio[0])


@pytest.mark.parametrize("skip_prompt", [True, False])
def test_streamed_audio_comes_while_generate_runs_and_encodes_to_its_ids(skip_prompt, hf, voice, codec, clips):
    streamer = hf.SpeechStreamer(codec, voice.vocabulary, skip_prompt=skip_prompt, timeout=60)
    prompt = {name: rows[:, :-4] for name, rows in voice.prompt(TEXTS[:1], clips[:1]).items()}
    heard, outputs = threading.Event(), []

    def wait_to_be_heard(ids, scores, **_):
        assert ids.shape[1] < 85 or heard.wait(60)
        return torch.tensor([False])

    options = {"min_new_tokens": 70, "max_new_tokens": 70, "stopping_criteria": [wait_to_be_heard]}
    thread = threading.Thread(target=lambda: outputs.append(voice.generate(prompt, streamer=streamer, **options)))
    thread.start()
    with pytest.warns(AudioWarning, match="6 of 10 ids are dropped"):
        chunks = [heard.set() or chunk for chunk in streamer]
    thread.join()
    ids = outputs[0][0, 4 + 10 * skip_prompt : -6]
    assert voice.vocabulary.flatten(codec.encode(torch.cat(chunks))).equal(ids)


def test_stream_speech_ends_raises_and_stops(hf, voice, codec):
    def stream(texts=TEXTS[:1], **options):
        return hf.stream_speech(voice.model, codec, voice.vocabulary, **voice.prompt(texts), **options)

    options = {"min_new_tokens": 15, "max_new_tokens": 40, "sequence_bias": [[[voice.vocabulary.end_id], 50.0]]}
    ids = voice.generate(voice.prompt(TEXTS[:1]), **options)[0, 4:-1]
    assert len(ids) == 20
    assert voice.vocabulary.flatten(codec.encode(torch.cat(list(stream(**options))))).equal(ids)
    with pytest.raises(ValueError, match="beam"):
        next(stream(num_beams=2))
    with pytest.raises(StreamError, match="one sequence, not 3"):
        next(stream(TEXTS))

    steps, heard = [], threading.Event()

    def pause(ids, scores):
        steps.append(ids)
        heard.wait(60 if len(steps) == 70 else 0)
        return scores

    running = stream(min_new_tokens=120, max_new_tokens=120, logits_processor=[pause])
    next(running)
    threading.Timer(0.2, heard.set).start()
    running.close()
    assert len(steps) < 120


@pytest.mark.parametrize(("bitrate", "codebooks"), [(1050, 14), (1500, 20), (3000, 40)])
def test_each_bitrate_has_a_vocabulary_that_streams(bitrate, codebooks, hf, tiny_base, codec):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(tiny_base), AutoModelForCausalLM.from_pretrained(tiny_base)
    vocabulary = hf.add_speech_tokens(tokenizer, codec=codec.at(bitrate), model=model)
    assert (vocabulary.codebooks, vocabulary.codebook_size, vocabulary.bitrate) == (codebooks, 256, bitrate)
    with pytest.raises(ModelError, match=f"`bitrate={bitrate}`"):
        hf.SpeechStreamer(codec, vocabulary)
    streamer = hf.SpeechStreamer(codec.at(bitrate), vocabulary)
    options = {"do_sample": True, "min_new_tokens": 3 * codebooks, "max_new_tokens": 3 * codebooks}
    options |= {"logits_processor": [hf.SpeechLogitsProcessor(vocabulary)], "streamer": streamer}
    ids = model.generate(**hf.prompt_batch(tokenizer, vocabulary, [""]), **options)[0, 1:]
    assert vocabulary.flatten(codec.at(bitrate).encode(torch.cat(list(streamer)))).equal(ids)


def test_mistakes_are_named(hf, voice, codec, clips):
    tokenizer, vocabulary = voice.tokenizer, voice.vocabulary
    other, ids = replace(vocabulary, analysis_id=bytes(8)), torch.full((1, 10), vocabulary.offset)
    for call, kind, message in [
        (lambda: hf.SpeechStreamer(codec, other), ModelError, "has analysis"),
        (lambda: hf.decode_speech(codec, other, ids), ModelError, "has analysis"),
        (lambda: hf.decode_speech(codec, vocabulary, ids), TokenError, "belongs to codebook 0"),
        (lambda: hf.decode_speech(codec, vocabulary, ids[None]), TokenError, r"shape \[1, 1, 10\]"),
        (lambda: list(hf.SpeechStreamer(codec, vocabulary, timeout=0)), StreamError, "no id came"),
        (lambda: hf.SpeechLogitsProcessor(vocabulary)(ids, torch.zeros(1, 257)), ModelError, "resize_token_embed"),
        (lambda: voice.prompt("Hi."), TokenError, "a list of strings"),
        (lambda: voice.prompt([None]), TokenError, "none missing"),
        (lambda: voice.prompt(["Hi."], clips[0]), TokenError, "a clip for each text"),
        (lambda: hf.training_batch(tokenizer, vocabulary, TEXTS, None), TokenError, "a clip for each text"),
        (lambda: hf.prompt_batch(tokenizer, Vocabulary(), TEXTS), TokenError, "no start_id"),
    ]:
        with pytest.raises(kind, match=message):
            call()
