import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import ModelError, TokenError, Vocabulary
from lilac_codec.layout import Layout
from lilac_codec.quantizer import to_values

SHAPES = [(20, 20, 16), (10, 20, 16), (5, 20, 16), (4, 20, 16), (5, 40, 2), (1, 5, 16), (2, 6, 5), (10, 20, 256)]
SHAPES += [(14, 28, 16), (20, 40, 16), (40, 80, 16)]
PAIRS = Vocabulary(10, offset=2)


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[: 12 * 2560])


def test_ids_are_those_that_the_manual_defines():
    tokens = np.zeros((20, 2), np.uint8)
    tokens[:, 0], tokens[18:, 1] = np.arange(20) % 16, 15
    codes = [0x01, 0x23, 0x45, 0x67, 0x89, 0xAB, 0xCD, 0xEF, 0x01, 0x23, *[0] * 9, 0xFF]
    assert PAIRS.group(tokens).T.ravel().tolist() == codes
    assert PAIRS.flatten(tokens).tolist() == [2 + 256 * (place % 10) + code for place, code in enumerate(codes)]
    assert Vocabulary().flatten(tokens)[[1, 17, 39]].tolist() == [17, 17 * 16 + 1, 319]
    sizes = [(each.codebook_size, each.size) for each in map(Vocabulary, (None, 10, 5, 4))]
    assert sizes == [(16, 320), (256, 2560), (65536, 327680), (1048576, 4194304)]


@given(
    st.sampled_from(SHAPES),
    st.integers(0, 2**30),
    st.lists(st.integers(0, 3), max_size=2),
    st.integers(0, 21),
    st.sampled_from([np.uint8, np.int16, np.int64, np.uint64]),
    st.integers(0, 2**32),
)
def test_fuzz_every_form_gives_the_tokens_back(shape, offset, batch, frames, dtype, seed):
    codebooks, coordinates, levels = shape
    vocabulary = Vocabulary(codebooks, offset, Layout(2560, coordinates, levels))
    tokens = np.random.default_rng(seed).integers(levels, size=(*batch, coordinates, frames)).astype(dtype)
    codes, ids = vocabulary.group(tokens), vocabulary.flatten(tokens)
    assert (codes.shape, ids.shape) == ((*batch, codebooks, frames), (*batch, frames * codebooks))
    for back in vocabulary.ungroup(codes), vocabulary.unflatten(ids), vocabulary.unflatten(ids.astype(np.int32)):
        assert back.dtype == np.int64
        assert np.array_equal(back, tokens)
    for clip in np.ndindex(*batch):
        assert np.array_equal(ids[clip], vocabulary.flatten(tokens[clip]))
    assert np.array_equal(vocabulary.values(tokens), to_values(torch.from_numpy(tokens.astype(int)), levels))


def test_tensors_give_tensors_and_the_rest_give_arrays(tokens):
    rows = np.empty(20, object)
    rows[:] = list(tokens.numpy())
    for call, given_ in [
        (PAIRS.group, tokens),
        (PAIRS.flatten, tokens.byte()),
        (PAIRS.values, tokens),
        (PAIRS.ungroup, PAIRS.group(tokens)),
        (PAIRS.unflatten, PAIRS.flatten(tokens)),
        (PAIRS.mask, torch.arange(12)),
    ]:
        tensor = call(given_)
        assert isinstance(tensor, torch.Tensor)
        for array in call(given_.numpy()), call(given_.tolist()):
            assert isinstance(array, np.ndarray)
            assert array.dtype == tensor.numpy().dtype
            assert np.array_equal(array, tensor)
    assert np.array_equal(PAIRS.flatten(rows), PAIRS.flatten(tokens))
    assert PAIRS.unflatten([]).shape == (20, 0)


@pytest.mark.slow
def test_a_ragged_batch_gives_a_list_in_each_form_that_a_dataset_has(tokens):
    import datasets

    clips = [tokens, tokens[:, :3], tokens[:, :0], tokens[:, 5:]]
    rows = datasets.Dataset.from_dict({"tokens": [clip.tolist() for clip in clips]})
    batches = [rows.with_format(form)[:]["tokens"] for form in (None, "numpy", "torch", "pandas", "arrow")]
    for batch in clips, rows["tokens"], *batches:
        ids = PAIRS.flatten(batch)
        assert [each.tolist() for each in ids] == [PAIRS.flatten(clip).tolist() for clip in clips]
        for back in PAIRS.unflatten(ids), PAIRS.ungroup(codes=PAIRS.group(batch)):
            assert [each.tolist() for each in back] == [clip.tolist() for clip in clips]
    assert PAIRS.flatten(rows.select([0, 0]).to_pandas()["tokens"]).shape == (2, 120)


def test_it_is_saved_whole_and_refuses_another_codec(codec, tmp_path):
    ours = Vocabulary.for_codec(codec, 10, np.int64(9), start_id=np.int64(0), end_id=8)
    for vocabulary in PAIRS, ours:
        vocabulary.save_pretrained(tmp_path / "new")
        assert Vocabulary.from_pretrained(tmp_path / "new") == vocabulary
        vocabulary.check(codec)
    with pytest.raises(ModelError, match="has analysis b0d66f1db411f534, and the vocabulary is for 0000"):
        replace(ours, analysis_id=bytes(8)).check(codec)
    with pytest.raises(ModelError, match="`bitrate=1500`"):
        Vocabulary(layout=Layout(coordinates=40)).check(codec)


STORED = """{"version": 1, "codebooks": 10, "offset": 2, "analysis_id": "b0d66f1db411f534", "start_id": 0, "end_id": 1,
"layout": {"frame_size": 2560, "coordinates": 20, "levels": 16}}"""


def test_a_stored_vocabulary_opens_and_a_damaged_one_is_named(codec, tmp_path):
    with pytest.raises(ModelError, match="No such file"):
        Vocabulary.from_pretrained(tmp_path)
    file = tmp_path / "lilac_vocabulary.json"
    file.write_text(STORED, "utf-8-sig")
    assert Vocabulary.from_pretrained(tmp_path) == Vocabulary.for_codec(codec, 10, 2, start_id=0, end_id=1)
    changes = ("20,", f"{10**15},"), ("20,", '"20",'), ("b0", "x"), ("offset", "first"), ("}}", ""), (STORED, "[]")
    for old, new in changes:
        file.write_text(STORED.replace(old, new))
        with pytest.raises(ModelError, match="is damaged"):
            Vocabulary.from_pretrained(tmp_path)
    file.write_text(STORED.replace('"version": 1', '"version": 2'))
    with pytest.raises(ModelError, match="upgrade"):
        Vocabulary.from_pretrained(tmp_path)


def test_the_mask_holds_exactly_the_ids_that_are_accepted():
    vocabulary = Vocabulary(2, offset=3, layout=Layout(2560, 4, 3))
    mask = vocabulary.mask(np.arange(4), size=25)
    accepted = np.ones((4, 25), bool)
    for position, candidate in np.ndindex(4, 25):
        ids = [3, 12, 3, 12]
        ids[position] = candidate
        try:
            vocabulary.unflatten(ids)
        except TokenError:
            accepted[position, candidate] = False
    assert np.array_equal(mask, accepted)
    assert mask.sum(1).tolist() == [9] * 4
    assert np.array_equal(vocabulary.mask(3), mask[3, :21])
    assert list(vocabulary.valid_ids(3)) == mask[3].nonzero()[0].tolist()


@pytest.mark.parametrize("codebooks", [20, 10, 5])
def test_a_frames_embeddings_add_up_to_its_values(codebooks, tokens):
    vocabulary = Vocabulary(codebooks, offset=3)
    table = vocabulary.embeddings()
    assert (table.shape, table.dtype) == ((vocabulary.size, 20), np.float32)
    assert not table[:3].any()
    frames = table[vocabulary.flatten(tokens.numpy())].reshape(-1, codebooks, 20)
    assert np.array_equal(frames.sum(1).T, to_values(tokens, 16))


IDS = PAIRS.flatten(np.zeros((20, 2), int)).tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAIRS.unflatten(IDS[:-3]), "17 ids are not whole frames of 10; drop the last 7, or generate 3 more"),
        (lambda: PAIRS.unflatten(IDS[1:]), r"id \[0\] is 258, which belongs to codebook 1, where codebook 0"),
        (lambda: PAIRS.unflatten([*IDS[:13], 7]), "codebook 0, where codebook 3 of frame 1 takes 770 to 1025"),
        (lambda: PAIRS.unflatten([IDS, [*IDS[:-1], -100]]), r"id \[1, 19\] is -100, which is no speech id"),
        (lambda: PAIRS.unflatten([*IDS, 2562]), "2562, which is no speech id"),
        (lambda: PAIRS.unflatten(np.full(10, 2**64 - 1, np.uint64)), "18446744073709551615, which is no speech id"),
        (lambda: PAIRS.unflatten([IDS, IDS[:11]]), "clip 1 of the batch: 11 ids are not whole"),
        (lambda: PAIRS.flatten([[0]] * 19 + [[0, 0]]), "differ in length"),
        (lambda: PAIRS.flatten([[[0]] * 20, None]), "clip 1 of the batch"),
        (lambda: Vocabulary(offset=2, end_id=2), "end_id is 2"),
        (lambda: Vocabulary(offset=2, start_id=1, end_id=1), "an id of its own"),
        (lambda: Vocabulary(analysis_id="b0"), "`analysis_id` of a codec"),
        (lambda: PAIRS.unflatten(5), "a single number"),
        (lambda: PAIRS.unflatten("abc"), "type str"),
        (lambda: PAIRS.unflatten(torch.ones(10, dtype=torch.bfloat16)), "type torch.bfloat16"),
        (lambda: PAIRS.flatten(np.zeros((20, 2))), "type float64"),
        (lambda: PAIRS.flatten(np.zeros((20, 2), bool)), "type bool"),
        (lambda: PAIRS.flatten(np.zeros((3, 20), int)), "transposed"),
        (lambda: PAIRS.group(np.zeros(20, int)), r"shape \[20\]; pass \[20, frames\]"),
        (lambda: PAIRS.values(np.full((20, 1), 16)), r"token \[0, 0\] is 16, out of range"),
        (lambda: PAIRS.ungroup(np.full((10, 1), 256)), "codes from 0 to 255"),
        (lambda: PAIRS.ungroup(np.full((10, 1), -1, np.int8)), "is -1, out of range"),
        (lambda: PAIRS.mask(-1), "count from 0"),
        (lambda: PAIRS.mask(0, size=2560), "at least 2562"),
        (lambda: PAIRS.valid_ids([0, 1]), "one number"),
        *[(lambda n=n: Vocabulary(n), r"one of \[4, 5, 10, 20\]") for n in (0, 1, 2, 3, 10.0, "10")],
        (lambda: Vocabulary(offset=-1), "offset is -1"),
        (lambda: Vocabulary(layout=Layout(levels=0)), "the `layout` of a codec"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(TokenError, match=message):
        call()


def test_it_needs_no_torch():
    program = """
import sys
sys.modules["torch"] = None
from lilac_codec import Vocabulary
vocabulary = Vocabulary(10)
assert vocabulary.unflatten(vocabulary.flatten([[7]] * 20)).tolist() == [[7]] * 20
assert vocabulary.mask(0).sum() == 256 and vocabulary.embeddings().any()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
