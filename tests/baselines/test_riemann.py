import numpy as np
from pyriemann.geometry.covariance import covariances
from pyriemann.geometry.mean import mean_logeuclid
from pyriemann.geometry.tangentspace import tangent_space

from saad_dl.baselines.riemann import RiemannDecoder
from tests.small import fold_windows, small_trials


def test_the_features_are_pyriemann_s_tangent_vectors():
    _, train, val, test = fold_windows("riemann", small_trials())
    fitted, tested = (covariances(w.gather().astype(float), "lwf", assume_centered=True) for w in (train, test))
    expected = tangent_space(tested, mean_logeuclid(fitted))
    np.testing.assert_allclose(RiemannDecoder().fit(train, val).features(test), expected, atol=1e-5)
