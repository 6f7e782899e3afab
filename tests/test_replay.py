"""A replayed stream gives what running the model gives."""

import pytest
import torch
import torch.nn.functional as F

from lilac_codec.models.memory import Memory
from lilac_codec.replay import Replayer

WEIGHT, BIAS = torch.linspace(-1, 1, 36).reshape(6, 6).sin(), torch.linspace(0, 1, 6)


def arithmetic(x):
    y = F.gelu(F.linear(F.layer_norm(x, (6,), BIAS, BIAS), WEIGHT, BIAS)) @ WEIGHT
    y = torch.addcmul(y.tanh(), x.flip(-1), y.sin() - y.cos(), value=-2) + 1 / (2 - y.clamp(-1, 0.5)) - x.relu() ** 3
    y = torch.cat([y.mean(-1, keepdim=True), -y.abs().sqrt() / y.exp().sum(1, keepdim=True)], -1)
    return torch.stack([y, y.square().clamp_min(0.1).log()], -1)


def no_numpy_equivalent(x):
    return torch.fft.rfft(torch.add(x, x.round().long() % 3, alpha=2).cumsum(1)).abs() + x.clamp(max=0)[..., :4]


def rare_branch(x):
    return -x if (x > 2.5).any() else x + 1


def in_place(x):
    y = x.clone()
    y += 1
    return y


def assigned(x):
    y = torch.zeros(1, 3, 6)
    y[:, 1] = x[:, 0]
    return y


def masked(x):
    return x[x > 0].sum()


def python_number(x):
    return x * x.max().item()


def compare(function, steps=40):
    """Checks every step, and returns how many of them ran `function` itself."""
    calls = []

    def run(chunk, memory):
        calls.append(memory is not plain)
        return function(memory.window("past", chunk, 2))

    replayer, plain, replayed = Replayer(run), Memory(final=False), Memory(final=False)
    chunks = torch.randn(steps, 1, 1, 6, generator=torch.Generator().manual_seed(0))
    chunks[25] = 3
    outputs = [replayer(chunk, replayed) for chunk in chunks]
    for chunk, output in zip(chunks, outputs, strict=True):
        torch.testing.assert_close(output, run(chunk, plain), rtol=1e-4, atol=1e-4)
    return sum(calls)


@pytest.mark.parametrize("function", [arithmetic, no_numpy_equivalent])
def test_steady_steps_are_replayed(function):
    assert compare(function) == 4


def test_a_step_that_branches_another_way_is_run():
    assert 4 + 3 <= compare(rare_branch) < 20


@pytest.mark.parametrize("function", [in_place, assigned, masked, python_number])
def test_what_cannot_be_replayed_is_run(function):
    assert compare(function) == 40


def test_a_count_in_the_memory_prevents_replay():
    def run(chunk, memory):
        memory.held["count"] = memory.held.get("count", 0) + 1
        return chunk + memory.held["count"]

    replayer, memory = Replayer(run), Memory(final=False)
    assert [replayer(torch.zeros(1, 1), memory).item() for _ in range(9)] == list(range(1, 10))


def test_a_live_stream_seldom_runs_the_model(codec, speech):
    calls, analysis = [], codec.model.analysis
    encoder, decoder = codec.stream_encoder(), codec.stream_decoder()
    with analysis.reader.register_forward_hook(lambda *_: calls.append(1)):
        for chunk in torch.tensor(speech[: 60 * 2560]).split(480):
            decoder.push(encoder.push(chunk))
    assert 0 < len(calls) < 40  # 116 with no replay
