"""The groups optimizer, scheduler, augment, callbacks and debug, and the keys compile and init_from."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

import saad_dl
from saad_dl import UserError
from saad_dl.api import training_settings
from saad_dl.cli import train as cli_train
from saad_dl.config.compose import choices
from saad_dl.runs.plan import make_plan
from saad_dl.training.adapter import NetworkDecoder
from tests.small import QUIET, SMALL_ARGUMENTS, fold_windows, small_run, small_trials
from tests.spreading import NETWORKS, VARIANTS

TRIALS = small_trials()
TWO_FOLDS = {"split.n_folds": 2}
GROUPS = [(group, name) for group in ("optimizer", "scheduler", "augment") for name in choices(group)]


def plan_of(model, settings, trials=TRIALS):
    return make_plan(training_settings(model, "simulated", "leave_trial_out", settings), trials)


def weights(model, settings, seed=0):
    """After two short epochs, as one vector."""
    quick = {"trainer.max_epochs": 2, "trainer.limit_train_batches": 2, "model.batch_size": 8}
    plan, train, val, _ = fold_windows(model, TRIALS, quick | settings)
    decoder = NetworkDecoder(plan.decoder.module_class, **{"keep_best": "last"} | plan.decoder.settings)
    decoder.settings |= {} if "model.keep_best" in settings else {"keep_best": "last"}
    state = decoder.fit(train, val, seed, plan.fit_context()).get_state()
    return np.concatenate([array.ravel() for array in state.values()])


def differ(first, second):
    return first.shape != second.shape or not np.allclose(first, second, rtol=0, atol=1e-7)


def test_each_choice_changes_the_weights_and_the_identity():
    # A rate that falls after the first epoch, and a plateau that is always there.
    base = {"model.milestones": [1]}
    tuned = {"plateau": {"scheduler.patience": 0, "scheduler.threshold": 2}}
    chosen = [base] + [
        ({} if group == "scheduler" else base) | {group: name} | tuned.get(name, {})
        for group, name in GROUPS
        if (group, name) != ("augment", "none")
    ]
    results = [weights("cnn", settings | {"trainer.max_epochs": 3}) for settings in chosen]
    for number, result in enumerate(results):
        assert all(differ(result, other) for other in results[:number]), chosen[number]
    assert len({plan_of("cnn", settings).identity for settings in chosen}) == len(chosen)


@pytest.mark.parametrize("model", NETWORKS)
def test_every_network_takes_the_groups(model):
    settings = {"optimizer": "sgd", "scheduler": "one_cycle", "augment": ["mirror", "crop"], "callbacks": "lr_monitor"}
    module, data = saad_dl.build(model, TRIALS, settings=VARIANTS[model][1] | settings | {"model.batch_size": 4})
    trainer = pl.Trainer(max_steps=1, limit_val_batches=0, **QUIET | {"logger": pl.loggers.logger.DummyLogger()})
    trainer.fit(module, data)
    assert type(trainer.optimizers[0]) is torch.optim.SGD and len(data.augmentations) == 2
    assert trainer.lr_scheduler_configs[0].scheduler.total_steps == 1
    assert any(key.startswith("lr-SGD") for key in trainer.callback_metrics)


#: Another value for each key; numbers that are not listed are doubled.
OTHER = {
    "cnn": {"init_std": 0.5, "momentum": 0.5, "milestones": [1]},
    "ssf_cnn": {"band_hz": [9, 12], "log_power": False, "weight_decay": 0.1},
}
#: These act on the choice of the epoch, which test_fitting.py checks.
OF_STOPPING = ("patience", "keep_best")


@pytest.mark.parametrize("model", OTHER)
def test_every_key_of_a_model_has_an_effect(model):
    small = VARIANTS[model][1]
    own = training_settings(model, "simulated", "leave_trial_out", small | {"model.batch_size": 8})["model"]
    before = weights(model, small)
    for key in own.keys() - {"name", "_target_", *OF_STOPPING}:
        value = OTHER[model][key] if key in OTHER[model] else 2 * own[key]
        assert differ(weights(model, small | {f"model.{key}": value}), before), key


@pytest.mark.parametrize(
    "model, settings, message",
    [
        ("fbcsp", {"optimizer": "adam"}, "optimizer is for networks, and model=fbcsp is none"),
        ("riemann", {"augment": "noise"}, "augment is for networks"),
        ("fbcsp", {"compile": True}, "compile is for networks"),
        ("fbcsp", {"debug": "overfit"}, "debug=overfit is for networks"),
        ("cnn", {"optimizer": "adam", "model.momentum": 0.5}, "model.momentum=0.5 would have no effect"),
        ("cnn", {"optimizer": "adam", "model.lr": 0.5}, "model.lr=0.5 would have no effect, since optimizer.lr"),
        ("cnn", {"scheduler": "cosine", "model.milestones": [2]}, r"model.milestones=\[2\] would have no effect"),
        ("cnn", {"optimizer": "adam", "optimizer.momentun": 0.5}, "optimizer: cannot build Adam.*momentun"),
        ("cnn", {"optimizer": {"_target_": "builtins.dict"}}, "not a subclass of torch's Optimizer"),
        ("cnn", {"optimizer": "adom"}, "Did you mean 'adam'"),
        ("cnn", {"augment": ["mirror", "nois"]}, "Did you mean 'noise'"),
        ("cnn", {"augment": "noise", "augment.noise.p": 2}, "augment.noise.p=2 must be"),
        ("cnn", {"augment": "mirror", "channels": ["C3", "C4", "Cz", "P3"]}, "symmetric montage.* from P3"),
        ("cnn", {"callbacks": [object()]}, "object is not a pytorch_lightning.Callback"),
        (
            "cnn",
            {"callbacks": "lr_monitor", "callbacks.lr_monitor.logging_interval": 3},
            "callbacks.lr_monitor: cannot",
        ),
        ("cnn", {"init_from": "nowhere"}, "init_from=.*nowhere is not a finished run"),
    ],
)
def test_what_cannot_work_is_refused_by_name(model, settings, message):
    with pytest.raises(UserError, match=message):
        plan_of(model, settings)


def test_a_null_rate_is_the_models_and_a_partial_is_a_config():
    null = {"optimizer": "adam", "optimizer.lr": None, "optimizer.weight_decay": None, "model.lr": 0.02}
    as_partial = {"optimizer": partial(torch.optim.Adam, lr=0.02)}
    np.testing.assert_array_equal(weights("cnn", null), weights("cnn", as_partial))


def test_augmentations_follow_the_seed_and_touch_training_batches_only():
    def batches(**settings):
        data = saad_dl.build("cnn", TRIALS, settings=settings)[1]
        return [
            next(iter(loader))[0] for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
        ]

    every = [name for name in choices("augment") if name != "none"]
    plain, first, again, other = (
        batches(),
        batches(augment=every),
        batches(augment=every[::-1]),
        batches(augment=every, seed=1),
    )
    assert [torch.equal(*pair) for pair in zip(plain, first, strict=True)] == [False, True, True]
    assert torch.equal(first[0], again[0]) and not torch.equal(first[0], other[0])


def test_none_switches_a_models_own_augmentation_off():
    assert [len(saad_dl.build("swim_cnn", TRIALS, settings=s)[1].augmentations) for s in ({}, {"augment": "none"})] == [
        1,
        0,
    ]


def test_the_command_line_takes_lists_and_callbacks_write_into_the_run(command, tmp_path):
    groups = ["augment=[mirror,noise]", "callbacks=[model_checkpoint,lr_monitor,early_stopping]", "optimizer=null"]
    status, _, errors = command(cli_train, "model=cnn", *SMALL_ARGUMENTS, *groups, "scheduler=cosine", "output_dir=run")
    assert status == 0 and errors.count("CNN trains on the plain path") == 1
    fits = list((tmp_path / "run" / "lightning").glob("*/version_0"))
    assert len(fits) == 2 and sorted(path.name for path in tmp_path.iterdir()) == ["run"]
    assert list(pd.read_csv(fits[0] / "metrics.csv")["lr-SGD"].dropna()) == pytest.approx([0.09, 0.045])
    assert saad_dl.models.CNN.load_from_checkpoint(next(fits[1].glob("checkpoints/*.ckpt"))).n_chans == 16


def test_debugging_fits_once_in_a_folder_of_its_own(command, tmp_path):
    sizes = [argument for argument in SMALL_ARGUMENTS if argument.startswith("data.")]
    for extra in (["debug=fast"], ["debug=profile", "output_dir=run"], ["debug=overfit", "output_dir=run"]):
        assert command(cli_train, "model=cnn", "model.patience=1", "model.milestones=[]", *sizes, *extra)[0] == 0
    assert [path.name for path in (tmp_path / "outputs").iterdir()] == ["debug"] and not (tmp_path / "run").exists()
    (fast,) = (json.loads(path.read_text()) for path in tmp_path.glob("outputs/debug/*/run.json"))
    assert len(fast["decoders"]) == 1 and any("debug=fast" in caveat for caveat in fast["caveats"])
    assert "training_step" in next(tmp_path.glob("run-debug-profile/lightning/*/profile.txt")).read_text()
    losses = pd.read_csv(tmp_path / "run-debug-overfit" / "curves.csv")["train_loss"]
    assert len(losses) == 200 and losses.iloc[-1] < 0.05 < 0.5 < losses.iloc[0]


def test_compile_trains_the_compiled_network_to_the_same_weights(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    # Inductor would need a C++ compiler and half a minute.
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    np.testing.assert_allclose(weights("cnn", {"compile": True}), weights("cnn", {}), atol=1e-5)
    assert any("conv1d" in graph.code for graph in graphs)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return small_run(tmp_path_factory.mktemp("source"), "cnn", TWO_FOLDS)


def test_init_from_starts_from_the_runs_weights_and_enters_the_identity(source, tmp_path):
    other = TWO_FOLDS | {"data.seed": 1, "trainer.max_epochs": 0}
    run = small_run(tmp_path / "second", "cnn", other, init_from=source)
    theirs, ours = (each.decoder(next(iter(each.decoder_files))).decoder.get_state() for each in (source, run))
    np.testing.assert_equal(ours, theirs)
    trials = small_trials(seed=1)
    assert plan_of("cnn", {"init_from": source}, trials).identity != plan_of("cnn", {}, trials).identity
    # What the first run saw is still in the second one's weights.
    with pytest.raises(UserError, match="trained on this run's test data"):
        plan_of("cnn", {"init_from": run})
    for model, settings, message in (
        ("ssf_cnn", {}, "holds model=cnn"),
        ("cnn", {"channels": ["C3", "C4"]}, "has the channels"),
        ("cnn", {"model.n_filters": 3}, "its weights do not fit"),
    ):
        with pytest.raises(UserError, match=message):
            saad_dl.build(model, trials, settings=settings | {"init_from": source})


def test_init_from_refuses_its_own_data_under_any_name_unless_a_fold_has_not_seen_them(source):
    renamed = [replace(trial, subject="other", name=f"x{trial.name}") for trial in TRIALS]
    for trials in (TRIALS, renamed):
        with pytest.raises(UserError, match=r"trained on this run's test data \(trial"):
            plan_of("cnn", TWO_FOLDS | {"init_from": source}, trials)
    settings = TWO_FOLDS | {"init_from": source, "init_per_fold": True}
    for job in source.decoder_files:
        module = saad_dl.build("cnn", TRIALS, fold=job.fold, settings=settings)[0]
        np.testing.assert_array_equal(module.filters.detach(), source.decoder(job).decoder.get_state()["filters"])
    with pytest.raises(UserError, match="trained on this run's test data"):
        saad_dl.build("cnn", TRIALS, "within_trial", settings={"init_from": source, "init_per_fold": True})
