"""The two tests over subjects that are written here, against the libraries that offer them."""

import numpy as np
from scipy.stats import wilcoxon
from statsmodels.stats.multitest import multipletests

from benchmarks.timing import median_s
from saad_dl.metrics import holm, paired_test


def measure() -> list[dict]:
    rng = np.random.default_rng(0)
    # Accuracies are fractions of the same number of windows, so their differences tie.
    first, second = rng.integers(60, 70, (2, 12))
    p_values = rng.random(15)
    works = {
        ("Exact signed-rank test, 12 subjects with ties", "SciPy"): (
            lambda: paired_test(first, second).p_wilcoxon,
            lambda: wilcoxon(first, second).pvalue,
        ),
        ("Holm's correction of 15 p-values", "statsmodels"): (
            lambda: holm(p_values),
            lambda: multipletests(p_values, method="holm")[1],
        ),
    }
    rows = []
    for (work, peer), (ours, theirs) in works.items():
        np.testing.assert_allclose(ours(), theirs())
        ours_s, peer_s = median_s(ours, theirs)
        rows.append({"work": work, "peer": peer, "ours_s": ours_s, "peer_s": peer_s, "target": 100})
    return rows
