import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from saad_dl.models.layers import fast_sequential
from saad_dl.models.layers.blocks import Parallel, keep_length
from saad_dl.models.layers.fast_sequential import ChannelsLastConv1d, FastSequential, MapsLast, MultiScale


def layers_of(kind, n_chans, n_lags, bias=True):
    """The number of input maps, and the layers."""
    temporal = [nn.Conv2d(1, 3, (1, n_lags), bias=bias), nn.BatchNorm2d(3, eps=1e-3, momentum=0.3)]
    depthwise, full = (nn.Conv2d(3, 6, (n_chans, 1), groups=groups, bias=bias) for groups in (3, 1))
    separable = [nn.Conv2d(1, 3, 1, bias=bias), nn.BatchNorm2d(3), nn.Conv2d(3, 3, (1, n_lags), groups=3, bias=bias)]
    return {
        "spatial first": (1, [keep_length(n_lags), *temporal, depthwise]),
        "in parts": (1, [*temporal, nn.GELU(), full, nn.Tanh()]),
        "separable": (1, [*separable, nn.BatchNorm2d(3), nn.GELU()]),
        "joined": (2, [nn.Conv2d(2, 3, 1, bias=bias), nn.BatchNorm2d(3), depthwise]),
        # What a user may make of a copy.
        "other activation": (1, [*temporal, nn.PReLU(3), full]),
        "other norm": (1, [temporal[0], nn.GroupNorm(1, 3), depthwise]),
        "no statistics": (1, [temporal[0], nn.BatchNorm2d(3, track_running_stats=False), depthwise]),
        "strided": (1, [nn.Conv2d(1, 3, (1, n_lags), stride=(1, 2)), temporal[1], depthwise]),
        "padded": (1, [*temporal, nn.Conv2d(3, 6, (n_chans, 1), groups=3, padding=(1, 0))]),
        "two maps": (2, [nn.Conv2d(2, 3, (1, n_lags)), temporal[1], depthwise]),
    }[kind]


def assert_agree(fast, plain, shape):
    """Outputs, all gradients and the running statistics, in training and after it."""
    with torch.no_grad():
        for ours, theirs in zip(fast.double().parameters(), plain.double().parameters(), strict=True):
            theirs.copy_(ours.normal_())
    for training in (True, True, False):
        x, found = torch.randn(shape, dtype=torch.double).add(2).requires_grad_(), []
        for module in (fast, plain):
            output = module.train(training)(x)
            gradients = torch.autograd.grad(output.sin().sum(), [x, *module.parameters()])
            found.append([output, gradients, module.state_dict()])
        torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["spatial first", "in parts", "separable", "joined"])
@settings(max_examples=12)
@given(n_chans=st.integers(1, 4), n_lags=st.integers(1, 6), extra=st.sampled_from([0, 1, 9, 140]), bias=st.booleans())
def test_each_shortcut_equals_the_plain_layers(kind, n_chans, n_lags, extra, bias):
    torch.manual_seed(0)
    n_maps, layers = layers_of(kind, n_chans, n_lags, bias)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fast_sequential, "_CACHED_VALUES", 1000)
        fast, plain = FastSequential(*layers), nn.Sequential(*copy.deepcopy(layers))
        patch.setattr(next(layer for layer in fast if isinstance(layer, nn.BatchNorm2d)), "forward", None)
        assert_agree(fast, plain, (3, n_maps, n_chans, n_lags + extra))


@pytest.mark.parametrize("kind", ["other activation", "other norm", "no statistics", "strided", "padded", "two maps"])
def test_changed_layers_still_mean_what_they_say(kind):
    torch.manual_seed(0)
    n_maps, layers = layers_of(kind, 4, 3)
    assert_agree(FastSequential(*layers), nn.Sequential(*copy.deepcopy(layers)), (3, n_maps, 4, 11))


def test_a_hook_on_an_inner_layer_sees_its_output():
    fast, seen = FastSequential(*layers_of("spatial first", 4, 3)[1]), []
    fast[1].register_forward_hook(lambda layer, inputs, output: seen.append(output.shape))
    fast(torch.randn(2, 1, 4, 10))
    assert seen == [(2, 3, 4, 10)]


def test_an_amplifiers_offset_does_not_spoil_single_precision():
    torch.manual_seed(0)
    layers = layers_of("in parts", 4, 5)[1]
    x = torch.randn(8, 1, 4, 64) + 300
    exact = nn.Sequential(*copy.deepcopy(layers)).double()(x.double())
    torch.testing.assert_close(FastSequential(*layers)(x).double(), exact, atol=1e-3, rtol=0)


def test_scales_as_one_convolution_equal_their_paths():
    torch.manual_seed(0)
    paths = [nn.Conv2d(3, 2, (1, n_lags), bias=n_lags != 2) for n_lags in (1, 2, 5)]
    assert_agree(MultiScale(*paths), Parallel(*copy.deepcopy(paths)), (2, 3, 4, 9))


def test_maps_last_equals_sequential():
    layers = [nn.Conv3d(1, 3, (1, 3, 3)), nn.BatchNorm3d(3), nn.MaxPool3d((1, 2, 2)), nn.Conv3d(3, 2, 2)]
    assert_agree(MapsLast(*layers), nn.Sequential(*copy.deepcopy(layers)), (3, 1, 2, 8, 8))


@pytest.mark.parametrize("options", [{"padding": 2}, {"stride": 2, "dilation": 2, "groups": 2}, {"padding": "same"}])
def test_a_convolution_of_channels_last_is_torchs(options):
    torch.manual_seed(0)
    fast, plain = (kind(4, 6, 5, **options).double() for kind in (ChannelsLastConv1d, nn.Conv1d))
    fast.load_state_dict(plain.state_dict())
    x = torch.randn(3, 20, 4).double().mT.requires_grad_()
    found = [(y := layer(x), torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()])) for layer in (fast, plain)]
    torch.testing.assert_close(*found)
