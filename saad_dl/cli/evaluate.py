"""`python evaluate.py`, installed as `saad-evaluate`."""

import sys

from omegaconf import DictConfig

from saad_dl.cli.console import program, speak_to_terminal
from saad_dl.cli.hydra_app import help_text, launch, split_arguments
from saad_dl.config.compose import to_plain

_USAGE = """
Compare finished runs and baselines on the same folds, smooth them, test them and write a report.

Examples:
  python evaluate.py
  python evaluate.py runs=[outputs/a,outputs/b] baselines=[fbcsp,cca] smoothing=hmm
  python evaluate.py runs=[outputs/a] audit=true
  python evaluate.py runs=[outputs/a] data=recordings data.table=other.csv
  python evaluate.py predictions=[from_matlab.csv] smoothing.p_switch=[0.01,0.001]

Without arguments it takes the newest run in outputs/, and adds FB-CSP and the HMM.
audit=true refits each model to check for trial fingerprints, gaze and dependent scores.
"""


def evaluate_job(config: DictConfig) -> None:
    """One evaluation."""
    from saad_dl.evaluation.evaluator import run_evaluation
    from saad_dl.runs.terminal import describe_evaluation

    speak_to_terminal()
    evaluation = run_evaluation(to_plain(config))
    print(describe_evaluation(evaluation.results, evaluation.path))


def main() -> None:
    """Run the command line."""
    with program():
        if {"-h", "--help"} & set(sys.argv):
            print(help_text(_USAGE, ("smoothing", "data", "logger")))
            return
        launch(evaluate_job, "evaluate", *split_arguments(sys.argv[1:]))
