from dataclasses import replace

import pytest

from saad_dl.api import training_settings
from saad_dl.data import Channel
from saad_dl.errors import UserError
from saad_dl.runs.plan import make_plan
from tests.small import small_trials


def plan_of(model, trials, **settings):
    return make_plan(training_settings(model, "simulated", "leave_trial_out", settings), trials)


@pytest.mark.parametrize("settings", [{"window_s": 4}, {"split.validation": "trials"}])
def test_only_a_decoder_that_validates_is_refused_for_the_validation_share(settings):
    trials = small_trials(trial_s=4)
    plan = plan_of("fbcsp", trials, **settings)
    assert any("this run has split.val_fraction=0" in warning for warning in plan.warnings)
    assert plan.identity == plan_of("fbcsp", trials, **settings | {"split.val_fraction": 0}).identity
    with pytest.raises(UserError, match=r"split\.val"):
        plan_of("riemann", trials, **settings)
    with pytest.raises(UserError, match=r"split\.val_fraction=2"):
        plan_of("fbcsp", trials, **{"split.val_fraction": 2.0})


def test_a_seam_outside_the_labels_makes_another_run():
    trials = [replace(t, stretches=(replace(t.stretches[0], start_s=2),)) for t in small_trials()]
    assert plan_of("fbcsp", trials).identity != plan_of("fbcsp", [replace(t, seams_s=(1,)) for t in trials]).identity


def test_a_run_says_when_only_some_subjects_have_mastoids():
    mastoids = (Channel("M1", "mastoid"), Channel("M2", "mastoid"))
    trials = [replace(t, channels=t.channels + mastoids * (t.subject == "S1")) for t in small_trials(n_subjects=2)]
    settings = {"preprocess.reference": "mastoids"}
    assert "S2 without mastoids" in " ".join(plan_of("fbcsp", trials, **settings).caveats())
    for other in ({"preprocess.reference": "average"}, {"pool_subjects": True}, {"channels": "ear"}):
        assert "mastoids" not in " ".join(plan_of("fbcsp", trials, **settings | other).caveats())


def test_channels_near_the_ears_need_a_montage():
    trials = [replace(t, channels=tuple(replace(c, position=None) for c in t.channels)) for t in small_trials()]
    with pytest.raises(UserError, match=r"data\.montage"):
        plan_of("fbcsp", trials, channels="ear")
