"""Each private name of another library is still there. Numba's are tested in ``test_jit.py``."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from formulae.transforms import BSpline

from pymc_cpp._util import upstream
from pymc_cpp._util.errors import explained
from pymc_cpp.readers.bambi.response import warn_of_weighted_gamma


def test_pymcs_gaussian_processes():
    assert hasattr(pm.gp.Marginal, upstream.MARGINAL_BUILDER)
    with pm.Model() as model:
        pm.gp.LatentKron(cov_funcs=2 * [pm.gp.cov.ExpQuad(1, 1)]).prior("f", 2 * [np.c_[0:3.0]])
    assert f"f{upstream.ROTATED}" in model.named_vars


def test_pymcs_extra_zeros():
    for x in pm.ZeroInflatedPoisson.dist(0.5, 1), pm.HurdleGamma.dist(0.5, 1, 1):
        assert type(x.owner.op).__name__ in upstream.ZERO_MIXTURES


def test_the_knots_of_formulae():
    (spline := BSpline())(np.linspace(2, 5, 20), df=4)
    assert np.ptp(upstream.spline_knots(spline)) == 3


def test_bambis_weighted_gamma_is_still_wrong_and_is_warned_of():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "w": 1.0})
    densities = []
    for response in "y", "weighted(y, w)":
        model = bmb.Model(f"{response} ~ 1", frame, family="gamma", link="log")
        model.build()
        graph = model.backend.model
        point = {x: np.ones_like(v) for x, v in graph.initial_point().items()}
        densities.append(graph.compile_logp(graph.observed_RVs, mode="FAST_COMPILE")(point))
    assert densities[0] != pytest.approx(densities[1])
    with pytest.warns(UserWarning, match="builds weighted"):
        warn_of_weighted_gamma(model)


def test_a_missing_name_is_not_blamed_on_the_model():
    with pytest.raises(ImportError, match="no fault of the model"), explained("Unread", "Mend it."):
        from pymc import no_such_name  # noqa: F401
