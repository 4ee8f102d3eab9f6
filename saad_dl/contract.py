"""What every model must satisfy, as checks that run on a few seconds of simulated data."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saad_dl.api import training_settings
from saad_dl.config.compose import Settings
from saad_dl.data.simulator import simulate
from saad_dl.data.trial import Trial
from saad_dl.decoding import Decoder
from saad_dl.decoding.memo import ACROSS_FOLDS, WITHIN_FOLD
from saad_dl.preprocessing.windows import Windows
from saad_dl.runs.decoder_file import FittedDecoder
from saad_dl.runs.jobs import FoldData
from saad_dl.runs.plan import make_plan
from saad_dl.splits import Fold


class ContractError(AssertionError):
    """A model breaks the contract."""


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ContractError(message)


def _trials(**options: Any) -> list[Trial]:
    size: dict[str, Any] = {"n_subjects": 1, "n_trials": 4, "trial_s": 14, "montage": "biosemi16"}
    return simulate(**size | options)


class _Fit:
    """A model fitted on the first fold."""

    def __init__(self, settings: Settings, trials: list[Trial], fold: Fold | None = None, seed: int = 0) -> None:
        ACROSS_FOLDS.clear()
        WITHIN_FOLD.clear()
        self.plan = make_plan(settings, trials, [fold] if fold else None)
        self.fold = self.plan.folds[0]
        data, spec = FoldData.fit(self.plan, self.fold), self.plan.spec(self.fold, self.plan.windows_s[0])
        self.train, val = data.training_windows(spec, settings["train_overlap"])
        self.decoder: Decoder = self.plan.decoder.fit_seeds(self.train, val, [seed], self.plan.fit_context())[0]
        self.fitted = FittedDecoder(self.decoder, data.pipeline, self.plan.settings["model"])
        test = data.windows("test", spec)
        self.test: Windows = test if self.decoder.uses_test_labels else test.unlabelled()
        self.proba = self.decoder.predict(self.test).proba


def gives_probabilities_for_any_data(settings: Settings) -> None:
    """Other channels, another rate and three classes give one row of probabilities per window."""
    three = _trials(layout="conversations", n_trials=6, montage="biosemi32", sfreq=100)
    faster = settings | {"preprocess": settings["preprocess"] | {"sfreq": settings["preprocess"]["sfreq"] + 10}}
    for fit, n_classes in ((_Fit(settings, _trials()), 2), (_Fit(faster, three), 3)):
        _require(fit.proba.shape == (len(fit.test), n_classes), f"Probabilities have shape {fit.proba.shape}.")
        _require((fit.proba >= 0).all() and np.allclose(fit.proba.sum(axis=1), 1), "Rows are no probabilities.")
        _require(len(fit.decoder.features(fit.test)) == len(fit.test), "features needs one row per window.")


def repeats_with_its_seed(settings: Settings) -> None:
    """The same seed gives the same predictions, whatever was fitted in between."""
    first, _, again = (_Fit(settings, _trials(), seed=seed) for seed in (0, 1, 0))
    _require(np.array_equal(first.proba, again.proba), "The same seed gave other predictions.")


def ignores_held_out_data(settings: Settings) -> None:
    """With other test signals and flipped test labels, all that is fitted stays the same."""
    trials = _trials()
    first = _Fit(settings, trials)
    tested, flipped = {span.trial for span in first.fold.role("test")}, {"left": "right", "right": "left"}
    changed = [
        replace(
            trial,
            load_signal=partial(np.multiply, other.load_signal(), 5),
            fingerprint=f"scaled {other.fingerprint}",
            stretches=tuple(replace(stretch, label=flipped[stretch.label]) for stretch in trial.stretches),
        )
        if trial.name in tested
        else trial
        for trial, other in zip(trials, _trials(seed=1), strict=True)
    ]
    second = _Fit(settings, changed, first.fold)
    pipelines = [fit.fitted.pipeline.get_state() for fit in (first, second)]
    _require(pipelines[0][0] == pipelines[1][0], "Held-out trials changed the scaling.")
    for name, array in pipelines[0][1].items():
        _require(np.array_equal(array, pipelines[1][1][name]), "Held-out trials changed the artifact filters.")
    states = [fit.decoder.get_state() for fit in (first, second)]
    for name, array in states[0].items():
        # Bytes are an archive, which holds memory addresses; the predictions speak for it.
        _require(
            array.dtype == np.uint8 or np.array_equal(array, states[1][name]),
            f"Held-out trials changed {name}.",
        )
    _require(
        np.array_equal(first.proba, second.decoder.predict(first.test).proba),
        "Held-out trials changed the fit.",
    )


def predicts_each_window_alone(settings: Settings) -> None:
    """A window's prediction does not depend on the others in its batch."""
    fit = _Fit(settings, _trials())
    if not fit.decoder.adapts_to_test_set:
        test, row = fit.test, slice(3, 4)
        alone = replace(test, piece=test.piece[row], start=test.start[row], start_s=test.start_s[row])
        same = np.allclose(fit.decoder.predict(alone).proba, fit.proba[row], atol=1e-4)
        _require(same, "A prediction changed with the other windows in its batch.")


def survives_saving(settings: Settings) -> None:
    """The saved decoder predicts what the fitted one does."""
    fit = _Fit(settings, _trials())
    with tempfile.TemporaryDirectory() as folder:
        fit.fitted.save(Path(folder, "decoder.safetensors"))
        loaded = FittedDecoder.load(Path(folder, "decoder.safetensors")).decoder
    _require(np.allclose(loaded.predict(fit.test).proba, fit.proba, atol=1e-5), "Loading changed the predictions.")


def has_finite_gradients(settings: Settings) -> None:
    """Every parameter of a network gets a finite gradient."""
    fit = _Fit(settings, _trials())
    if (network := getattr(fit.decoder, "network_", None)) is not None:
        from saad_dl.training.batches import in_order

        network.train().training_step(next(in_order(fit.train, network)).to(network.device)).backward()
        for name, parameter in network.named_parameters():
            finite = parameter.grad is not None and parameter.grad.isfinite().all()
            _require(finite or not parameter.requires_grad, f"{name} gets no finite gradient.")


CHECKS: tuple[Callable[[Settings], None], ...] = (
    gives_probabilities_for_any_data,
    repeats_with_its_seed,
    ignores_held_out_data,
    predicts_each_window_alone,
    survives_saving,
    has_finite_gradients,
)


def contract_settings(model: Any, settings: Mapping[str, Any] | None = None) -> Settings:
    """The model's settings, with training cut to two epochs, on the CPU, where results repeat to the bit."""
    changes = {"trainer.max_epochs": 2, "trainer.accelerator": "cpu", "train_overlap": 0.5, **(settings or {})}
    return training_settings(model, "simulated", "leave_trial_out", changes)


def check_model(model: Any, settings: Mapping[str, Any] | None = None) -> list[str]:
    """Run the contract on a model, given as for `train`. Returns the checks' names, or raises `ContractError`."""
    composed = contract_settings(model, settings)
    for check in CHECKS:
        check(composed)
    return [check.__name__ for check in CHECKS]
