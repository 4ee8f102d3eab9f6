import numpy as np
import pytest
import torch
from scipy import linalg, signal

from saad_dl import UserError
from saad_dl.baselines.fbcsp import FBCSPDecoder
from saad_dl.decoding import FitContext
from saad_dl.features.filterbank import GEIRNAERT_BANDS_HZ, Filterbank
from saad_dl.models import CSPLayer, CSPNet
from saad_dl.models.layers.csp import solve_csp
from saad_dl.models.layers.filterbank import LearnableFilterbank
from saad_dl.training.adapter import NetworkDecoder
from tests.small import accuracy, fold_windows, small_trials, windows_of


def batch(n=12, n_bands=2, n_chans=4, n_times=30, n_classes=2, dtype=torch.float64):
    generator, labels = torch.Generator().manual_seed(0), torch.arange(n) % n_classes
    x = torch.randn(n, n_bands, n_chans, n_times, dtype=dtype, generator=generator)
    x[torch.arange(n), :, labels] *= 3
    return x, labels


def test_solved_filters_are_scipys():
    x, labels = batch()
    layer = CSPLayer(2, 4, 4, "solved", shrinkage=0.1, momentum=1).double()
    energies = layer(x, labels).view(12, 2, 4)
    for band in range(2):
        shrunk = []
        for label in (0, 1):
            samples = np.hstack(list(x[labels == label, band].numpy()))
            shrunk.append(0.9 * samples @ samples.T / (samples**2).sum() + 0.1 * np.eye(4) / 4)
        expected = linalg.eigh(shrunk[1], shrunk[0] + shrunk[1])[1].T[[3, 2, 0, 1]]
        np.testing.assert_allclose(layer.filters[band].abs(), np.abs(expected), atol=1e-9)
        np.testing.assert_allclose(energies[:, band], np.log(((expected @ x[:, band].numpy()) ** 2).mean(-1)))


@pytest.mark.parametrize("n_classes, momentum", [(2, 1), (3, 1), (2, 0.2)])
def test_solved_passes_gradcheck(n_classes, momentum):
    x, labels = batch(6, 1, 3, 5, n_classes)

    def function(x):
        layer = CSPLayer(1, 3, 2, "solved", n_classes, momentum=momentum).double()
        layer.initialize(*batch(12, 1, 3, 20, n_classes))
        return layer(x, labels)

    assert torch.autograd.gradcheck(function, x.requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("diagonal", [[1, 1, 1, 1], [1, 1, 1, 2]])
def test_gradients_are_finite_at_repeated_eigenvalues(dtype, diagonal):
    first = torch.diag(torch.tensor(diagonal, dtype=dtype)).requires_grad_()
    second = torch.eye(4, dtype=dtype, requires_grad=True)
    values, filters = solve_csp(first, second)
    (values.sum() + (filters @ torch.arange(4, dtype=dtype)).pow(4).sum()).backward()
    assert first.grad.isfinite().all() and second.grad.isfinite().all() and first.grad.any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", ["rank-deficient", "one class", "zeros", "volts", "one window"])
def test_solved_stays_finite(case, dtype):
    x, labels = batch(n_chans=6, dtype=dtype)
    x, labels = {
        "rank-deficient": (x[:, :, [0, 1, 2, 2, 2, 0]] - x[:, :, [0, 1, 2, 2, 2, 0]].mean(2, True), labels),
        "one class": (x, labels * 0),
        "zeros": (x * 0, labels),
        "volts": (x * 1e-6, labels),
        "one window": (x[:1], labels[:1]),
    }[case]
    layer = CSPLayer(2, 6, 4, "solved").to(dtype)
    for _ in range(2):
        energies = layer(x.requires_grad_(), labels)
        energies.sum().backward()
        assert energies.isfinite().all() and x.grad.isfinite().all()
    assert layer.eval()(x).isfinite().all()


@pytest.mark.parametrize("mode", ["learned", "solved"])
def test_evaluation_reads_neither_the_batch_nor_labels(mode):
    x, labels = batch()
    layer = CSPLayer(2, 4, 2, mode).double()
    layer(x, labels)
    whole = layer.eval()(x, labels)
    torch.testing.assert_close(layer(x[3:4] * 1), whole[3:4])
    torch.testing.assert_close(layer(x, 1 - labels), whole)


def test_both_modes_start_from_the_same_solution_and_follow_later_training():
    x, labels = batch()
    learned, solved = (CSPLayer(2, 4, 2, mode).double().eval() for mode in ("learned", "solved"))
    for layer in (learned, solved):
        layer.initialize(x, labels)
    before = solved(x)
    torch.testing.assert_close(learned(x) - learned(x).mean(0), before - before.mean(0))
    solved.train()(x.flip(2), labels)
    assert not torch.allclose(solved.eval()(x), before)


def test_it_trains_the_layers_before_it_in_anyones_network():
    torch.manual_seed(0)
    x, labels = batch(32, 1, dtype=torch.float32)
    temporal, csp, head = torch.nn.Conv2d(1, 2, (1, 5)), CSPLayer(2, 4, 2, "solved"), torch.nn.Linear(4, 2)
    optimizer, start = (
        torch.optim.Adam([*temporal.parameters(), *head.parameters()], 0.05),
        temporal.weight.clone(),
    )
    for _ in range(30):
        optimizer.zero_grad()
        (loss := torch.nn.functional.cross_entropy(head(csp(temporal(x), labels)), labels)).backward()
        optimizer.step()
    assert loss < 0.1 and not torch.allclose(temporal.weight, start)


def test_misuse_is_explained():
    x, _ = batch(dtype=torch.float32)
    with pytest.raises(UserError, match="needs labels"):
        CSPLayer(2, 4, 2, "solved")(x)
    with pytest.raises(UserError, match="2 bands, 4 channels"):
        CSPLayer(2, 4, 2)(x[:, 0])


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("length", [385, 448, 900])
def test_learnable_filterbank_starts_as_the_fixed_one(causal, length):
    x, fixed = torch.randn(3, length - 192 * causal), Filterbank(GEIRNAERT_BANDS_HZ, 64, causal)
    ours = LearnableFilterbank(GEIRNAERT_BANDS_HZ, 64, causal)(x[None]).detach()
    expected = [fixed.band(fixed.spectrum(x.numpy()), band, ours.shape[-1]) for band in range(14)]
    np.testing.assert_allclose(ours, expected, atol=1e-4)


@pytest.mark.parametrize(
    "options, settings",
    [({}, {}), ({"layout": "conversations", "n_trials": 6}, {}), ({}, {"preprocess.causal": True})],
)
def test_the_untrained_network_is_fbcsp(options, settings):
    plan, train, val, test = fold_windows("csp_net", small_trials(trial_s=30, **options), settings)
    untrained = plan.decoder.fit(train, val, 0, FitContext({"max_epochs": 0})).predict(test).proba
    classical = FBCSPDecoder().fit(train, val).predict(test).proba
    np.testing.assert_array_equal(untrained.argmax(axis=1), classical.argmax(axis=1))
    np.testing.assert_allclose(untrained, classical, atol=2e-3)


def planted(seed, n):
    """The classes differ from 20 to 24 Hz only."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    arrays = rng.standard_normal((n, 4, 64 * 40))
    sos = signal.butter(6, [20, 24], "bandpass", fs=64, output="sos")
    arrays[np.arange(n), labels] += 2.5 * signal.sosfiltfilt(sos, rng.standard_normal((n, 64 * 40)))
    return windows_of(arrays, labels)


@pytest.mark.parametrize("mode", ["learned", "solved"])
def test_band_edges_move_to_a_planted_band_and_beat_the_fixed_one(mode):
    train, val, test = planted(0, 8), planted(1, 4), planted(2, 4)
    decoder = NetworkDecoder(CSPNet, mode=mode, bands_hz=[4, 21], n_filters=2, band_lr=0.05, lr=0.02)
    low, high = decoder.fit(train, val, 0, FitContext({"max_epochs": 20})).network_.filterbank.bands_hz[0].tolist()
    assert 12 < low < 22 < high < 29
    assert accuracy(decoder, test) > accuracy(FBCSPDecoder([4, 21], 2).fit(train, val), test) + 0.15


@pytest.mark.parametrize("lr", [1e-3, 1.0])
def test_training_does_not_leave_it_below_fbcsp(lr):
    plan, train, val, test = fold_windows("csp_net", small_trials(trial_s=60), {"model.lr": lr})
    trained = plan.decoder.fit(train, val, 0, FitContext({"max_epochs": 5}))
    assert accuracy(trained, test) >= accuracy(FBCSPDecoder().fit(train, val), test) - 0.01


@pytest.mark.slow
def test_training_improves_on_a_start_that_fits_its_training_windows_perfectly():
    trials = small_trials(n_trials=8, trial_s=20, montage="biosemi32", attention=0.7)
    plan, train, val, test = fold_windows("csp_net", trials, {"split.n_folds": 2})
    start = FBCSPDecoder().fit(train, val)
    assert accuracy(start, train) == 1
    trained = plan.decoder.fit(train, val, 0, FitContext({"max_epochs": 10}))
    assert accuracy(trained, test) > accuracy(start, test) + 0.03
