import numpy as np
import pytest
import torch

from lilac_codec import Codec, TokenError
from lilac_codec.models.compact import CompactConfig, CompactModel
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.training.concealment import fit


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech)


def mask(frames, *lost):
    return np.isin(np.arange(frames), lost)


def other_codec(kind):
    torch.manual_seed(0)
    if kind == "published":
        return Codec(PublishedModel(PublishedConfig(hidden=4, depth=1, stem_blocks=0)).eval())
    return Codec(CompactModel(CompactConfig(8, 8, 2, 8, 2, 8, 2)).eval())


@pytest.mark.parametrize("rate", [0, 0.05, 0.5, 1])
def test_only_lost_frames_change_and_what_they_held_does_not_matter(codec, tokens, rate):
    lost = np.random.default_rng(1).random(tokens.shape[1]) < rate
    given = tokens.clone()
    concealed = codec.conceal(given, lost)
    assert given.equal(tokens)
    assert concealed[:, ~lost].equal(tokens[:, ~lost])
    assert 0 <= concealed.min() <= concealed.max() <= 15
    assert codec.conceal(np.where(lost, -1, tokens), lost.tolist()).equal(concealed)
    assert codec.conceal(torch.stack([tokens, tokens]), torch.tensor(np.stack([lost, lost & False]))).equal(
        torch.stack([concealed, tokens])
    )


def test_estimates_are_much_nearer_than_the_frame_before(codec, tokens):
    values, frames = codec.runtime.meaning.values, np.arange(tokens.shape[1])
    estimated = sum(codec.conceal(tokens, frames % 5 == k).numpy() * (frames % 5 == k) for k in range(5))
    true = values(tokens.numpy())
    error, held = (np.square(guess - true).mean(0) for guess in (values(estimated), np.roll(true, 1, 0)))
    assert (error / held)[0] < 0.6
    assert (error / held)[3:].mean() < 0.6


def test_a_long_gap_fades_to_silence(codec, tokens):
    start = int(tokens[0, :30].argmax()) + 1
    concealed = codec.conceal(tokens[:, : start + 14], mask(start + 14, *range(start, start + 12)))
    levels = concealed[0, start : start + 4].tolist()
    assert levels[0] > levels[2] > levels[3] == 0
    assert codec.decode(concealed).view(-1, 2560)[start + 4 : start + 9].abs().max() < 1e-3


@pytest.mark.parametrize("step", [1, 7])
def test_a_stream_conceals_alike_with_no_more_delay(codec, tokens, step):
    tokens = tokens[:, :66]
    lost = mask(66, 0, 9, 11, 20, 21, 22, *range(30, 39), 55, 62, 65)
    stream, lossless, parts = codec.stream_decoder(), codec.stream_decoder(), []
    for start in range(0, 66, step):
        chunk = slice(start, start + step)
        parts.append(stream.push(tokens[:, chunk] * ~torch.tensor(lost[chunk]), lost[chunk]))
        assert len(parts[-1]) == len(lossless.push(tokens[:, chunk]))
        stream = stream.copy()
        assert not len(stream.push(tokens[:, :0]))
    assert codec.encode(torch.cat([*parts, stream.flush()])).equal(codec.conceal(tokens, lost))


@pytest.mark.parametrize("lookahead", [1, 3])
def test_a_stream_conceals_within_a_fills_lookahead(tokens, lookahead):
    torch.manual_seed(0)
    codec = Codec(CompactModel(CompactConfig(8, 8, 2, 8, 2, 8, 2, lookahead=lookahead)).eval())
    tokens, lost = tokens[:, 10:20], mask(10, 0, 4, 6, 7, 9)
    stream, lossless = codec.stream_decoder(), codec.stream_decoder()
    parts = [stream.push(tokens[:, [k]], lost[[k]]) for k in range(10)]
    assert list(map(len, parts)) == [len(lossless.push(tokens[:, [k]])) for k in range(10)]
    assert codec.encode(torch.cat([*parts, stream.flush()])).equal(codec.conceal(tokens, lost))


@pytest.mark.parametrize("bitrate", [1050, 3000])
def test_a_stream_conceals_alike_at_a_higher_rate(codec, speech, bitrate):
    codec, lost = codec.at(bitrate), mask(12, 0, 4, 7, 8)
    tokens, stream = codec.encode(speech[24000:])[:, :12], codec.stream_decoder()
    concealed = codec.conceal(tokens, lost)
    assert concealed[:20].equal(codec.conceal(tokens[:20], lost))
    parts = [stream.push(tokens[:, [k]], lost[[k]]) for k in range(12)]
    assert codec.encode(torch.cat([*parts, stream.flush()])).equal(concealed)


@pytest.mark.parametrize("kind", ["published", "compact"])
def test_a_model_with_no_predictor_holds_the_last_frame_and_fades(kind, tokens):
    codec, lost = other_codec(kind), mask(12, 0, *range(5, 11))
    concealed = codec.conceal(tokens[:, 10:22], lost).numpy()
    assert (concealed[:, 5] == tokens[:, 14].numpy()).all()
    assert (concealed[:, [0, 8, 9, 10]] == codec.silence).all()
    from_silence = np.abs(concealed - codec.silence).sum(0)
    assert from_silence[5] > from_silence[7] > 0


def test_a_model_that_waits_for_a_segment_conceals_in_a_stream(tokens):
    codec, lost = other_codec("published"), mask(4, 1, 3)
    stream = codec.stream_decoder()
    parts = [stream.push(tokens[:, [k]], lost[[k]]) for k in range(4)]
    assert torch.cat([*parts, stream.flush()]).equal(codec.decode(codec.conceal(tokens[:, :4], lost)))


@pytest.mark.parametrize("lost", [[1, 2, 0], [True], [[True] * 3] * 2, "abc", None, [[True], False]])
def test_a_wrong_mask_is_refused(codec, tokens, lost):
    with pytest.raises(TokenError, match="true where a frame is lost"):
        codec.conceal(tokens[:, :3], lost)


def test_fitting_gives_a_predictor_that_has_learnt(codec, tokens):
    from lilac_codec.concealment.predictor import Predictor

    values = codec.runtime.meaning.values(tokens.numpy())
    predictor = Predictor({name: tensor.double().numpy() for name, tensor in fit([values], steps=40).items()})
    estimates = predictor(values, np.ones(len(values), bool), np.arange(len(values)))
    assert (np.square(estimates - values).mean(0) / values.var(0)).mean() < 0.5
