"""What is never held in memory, and what is refused for its size."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zoo
from helpers import container, regression, table, unfitted

import pymc_cpp

X, Y, X_NEW, _ = regression(300, 3, 100)
FIT = pymc_cpp.sample_conjugate(X, Y, draws=50, random_seed=0)


def test_no_matrix_over_all_pairs_is_formed():
    n = 20_000
    design, y, new, _ = regression(n, 3, 2000)
    fit = pymc_cpp.sample_conjugate(design, y, random_seed=0)
    tracemalloc.start()
    table(fit, new, per_draw=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * len(new)


@pytest.mark.filterwarnings("ignore:The draws of")
def test_the_design_of_all_new_rows_is_never_held_at_once():
    levels, m = 300, 100_000

    def body():
        effects = pm.Normal("effects", shape=levels)
        pm.Normal("y", effects[pm.Data("g", zoo.g[: zoo.N])], 1.0, observed=zoo.Y)

    model, idata = unfitted(body)
    tracemalloc.start()
    table(idata, np.arange(m) % zoo.GROUPS, model=model, per_draw=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * levels * m


def test_an_output_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match=r"GiB.*per_draw=False"):
        pymc_cpp.predict(FIT, np.broadcast_to(X_NEW[0], (10**10, 4)))


def test_an_exact_gp_beyond_memory_is_refused():
    inputs = np.linspace(0, 1, 10**6)
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, 1.0))
        gp.marginal_likelihood("y", pm.Data("X", inputs[:, None]), inputs, pm.HalfNormal("s"))
    idata = container({"posterior": xr.Dataset({"s": (("chain", "draw"), [[1.0]])})})
    with pytest.raises(MemoryError, match=r"GiB.*HSGP"):
        pymc_cpp.predict(idata, [[0.5]], model=model)
