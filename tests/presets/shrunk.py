"""Running presets in this process, from a command line's words."""

from saad_dl.cli.experiment import experiment_job
from saad_dl.cli.overrides import tidy_overrides
from saad_dl.config.compose import compose_settings
from saad_dl.presets.plan import plan_preset
from saad_dl.presets.run import run_preset

TINY = "data=simulated data.n_subjects=2 data.trial_s=8 data.montage=biosemi16 report=false"


def _composed(line):
    overrides = tidy_overrides(line.split())
    return compose_settings(overrides), overrides


def planned(line):
    return plan_preset(*_composed(line))


def results_of(line):
    """Each part's results."""
    return {name: evaluation.results for name, evaluation in run_preset(planned(line)).items()}


def command(line):
    experiment_job(*_composed(line))


def plans_of(experiment):
    return {name: plan for part in reversed(experiment.parts) for name, plan in part.plans.items()}
