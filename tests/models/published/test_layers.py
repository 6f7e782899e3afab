import pytest
import torch
from torch.nn import functional as F
from torch.utils.flop_counter import FlopCounterMode

from lilac_codec.models.published.convnext import ConvNeXtBlock, ResidualNet
from lilac_codec.models.published.invertible import MixBlock, OrthogonalMix, Squeeze, Stage, StemBlock

LAYERS = {
    "squeeze": (lambda: Squeeze(5), 3),
    "orthogonal": (lambda: OrthogonalMix(7), 7),
    "mix": (lambda: MixBlock(5, 8, 2), 5),
    "stem": (lambda: StemBlock(8, 0.5), 5),
    "stage": (lambda: Stage(10, 8, 1), 5),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_each_invertible_layer_inverts(name, gradients, randomise):
    build, channels = LAYERS[name]
    layer, x = randomise(build(), 0.1), torch.randn(2, 20, channels)
    with torch.set_grad_enabled(gradients):
        y = layer(x)
        assert y.shape != x.shape or (y - x).abs().max() > 0.1
        torch.testing.assert_close(layer.inverse(y), x, atol=1e-5, rtol=0)


def as_in_the_paper(block, x):
    """The block with nothing folded or tiled, in the authors' layout."""
    y = F.conv1d(x.mT, block.depthwise.weight, block.depthwise.bias, padding="same", groups=x.shape[2])
    h = block.widen(F.group_norm(y, 1, block.norm_scale, block.norm_shift, eps=1e-5).mT)
    a = block.log_frequency.clamp(-20, 20).exp()
    return x + block.narrow(h + (a * h).sin() ** 2 / a)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("steps", [1, 300])
def test_folding_changes_nothing_at_snakes_limits_or_with_an_offset(steps, gradients, randomise):
    block, x = randomise(ConvNeXtBlock(8, 9), 0.3), torch.randn(3, steps, 8) * torch.tensor([[[1]], [[5]], [[0]]])
    block.log_frequency.data[:2] = torch.tensor([-50, 50])
    block.depthwise.bias.data += 30
    before = x.clone()
    with torch.set_grad_enabled(gradients):
        result = block(x)
    assert torch.equal(x, before)
    torch.testing.assert_close(result, as_in_the_paper(block.double(), x.double()).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("steps", [1, 300])
@pytest.mark.parametrize(("inputs", "depth"), [(2, 1), (2, 3), (9, 2)])
def test_folding_in_a_nets_stem_and_head_changes_nothing(inputs, depth, steps, randomise):
    net = randomise(ResidualNet(inputs, 3, 32, depth), 0.1)
    net.blocks[0].depthwise.bias.data += 30
    x = torch.randn(3, steps, inputs) * torch.tensor([[[1]], [[5]], [[0]]])
    with torch.no_grad():
        result, expected = net(x), net.double().stem(x.double())
        for block in net.blocks:
            expected = as_in_the_paper(block, expected)
        torch.testing.assert_close(result, net.head(expected).float(), atol=1e-4, rtol=0)


def test_inference_spares_a_matrix_product_at_each_end_of_a_net():
    def arithmetic(gradients):
        in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
        with torch.set_grad_enabled(gradients), FlopCounterMode(display=False, custom_mapping=in_place) as counter:
            net(x)
        return counter.get_total_flops()

    net, x = ResidualNet(2, 3, 256, 4).to("meta"), torch.empty(1, 2048, 2, device="meta")
    assert 6 / 8 < arithmetic(gradients=False) / arithmetic(gradients=True) < 6.2 / 8


def test_folding_changes_no_gradient(randomise):
    block, x = randomise(ConvNeXtBlock(4), 0.3).double(), torch.randn(2, 9, 4).double().requires_grad_()
    ours, theirs = (
        torch.autograd.grad(y.square().sum(), [x, *block.parameters()]) for y in (block(x), as_in_the_paper(block, x))
    )
    torch.testing.assert_close(ours, theirs)


def test_inference_never_holds_the_wide_layer_of_a_whole_clip():
    sizes = []

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    block, x = ConvNeXtBlock(4), torch.randn(1, 4096 * torch.get_num_threads(), 4)
    with torch.no_grad(), Sizes():
        block(x)
    assert max(sizes) == x.numel()


def test_the_orthogonal_matrix_is_computed_once_and_follows_its_weights():
    mix = OrthogonalMix(6)
    with torch.inference_mode():
        first = mix.matrix()
        assert mix.matrix() is first
    mix.rotation.data.normal_()
    with torch.inference_mode():
        second = mix.matrix()
    assert not torch.allclose(second, first)
    assert mix.matrix().requires_grad
    torch.testing.assert_close(second, mix.matrix())
