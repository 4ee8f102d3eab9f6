import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from saad_dl.errors import UserError
from saad_dl.metrics import mesd


# From the authors' MESD toolbox.
@pytest.mark.parametrize(
    ("window_s", "accuracy", "mesd_s", "n_states"),
    [
        ([1, 2, 5, 10], [0.581, 0.613, 0.675, 0.758], 21.992727663145054, 7),
        ([0.1, 1, 2, 5, 10], [0.672, 0.817, 0.847, 0.905, 0.946], 0.774478463387616, 7),
        ([1, 2, 5, 10, 30, 60], [0.55, 0.58, 0.64, 0.7, 0.82, 0.9], 37.146211171767064, 7),
        ([0.5, 1, 5, 10], [0.48, 0.52, 0.66, 0.74], 33.20407486174275, 5),
        ([1], [0.7], 4.9976012104661045, 5),
        ([1], [0.6], 17.238384025908392, 10),
        ([2], [0.51], 4081.21193138791, 113),
    ],
)
def test_reference_values_in_any_order(window_s, accuracy, mesd_s, n_states):
    for result in (mesd(window_s, accuracy), mesd(window_s[::-1], accuracy[::-1])):
        assert result.mesd_s == pytest.approx(mesd_s, abs=1e-9, rel=0)
        assert result.n_states == n_states


@given(st.one_of(st.floats(0.5005, 0.56), st.floats(0.56, 0.999)))
def test_closed_form_equals_the_definition(p):
    r, n = p / (1 - p), 5
    while (math.floor(math.log(0.8 + 0.2 * r**n) / math.log(r) + 1) - 1) / (n - 1) < 0.65:
        n += 1
    k = math.ceil(0.65 * (n - 1) + 1)
    total = sum(r**-i * ((k - i) / (2 * p - 1) + p * (r**-k - r**-i) / (2 * p - 1) ** 2) for i in range(1, k))
    result = mesd(1, p)
    assert (result.n_states, result.mesd_s) == (n, pytest.approx((r ** (k + 1) - r**k) / (r**k - r) * total))


def test_extremes(caplog):
    assert mesd([2, 5], [1, 1]).mesd_s == 6
    assert "shortest" in caplog.text
    assert 1e15 < mesd(1, 0.5 + 1e-9).mesd_s < math.inf
    assert mesd([1, 2], [0.5, 0.4]).mesd_s == math.inf
    assert "no accuracy is above 50%" in caplog.text


@pytest.mark.parametrize(("window_s", "accuracy"), [([1], [70]), ([1, 2], [0.7]), ([0], [0.7]), ([], [])])
def test_bad_curves_are_refused(window_s, accuracy):
    with pytest.raises(UserError):
        mesd(window_s, accuracy)
