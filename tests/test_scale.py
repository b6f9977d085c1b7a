"""Chunks, Dask, refusals for memory, interrupts, threads and processes."""

import copy
import multiprocessing
import signal
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import dask.array as da
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zoo
from dask.distributed import Client
from helpers import container, groups, regression, table, unfitted
from threadpoolctl import threadpool_info

import pymc_cpp
from pymc_cpp.core import outputs, solver

X, Y, X_NEW, _ = regression(300, 3, 100)
FIT = pymc_cpp.sample_conjugate(X, Y, draws=50, random_seed=0)
OPTIONS = dict(random_seed=1, interval="predictive", y_new=np.linspace(-2, 2, 100))


def assert_same_results(first, second):
    for name in ("cpp", "cpp_predictive", "cpp_summary", "cpp_diagnostics"):
        xr.testing.assert_allclose(groups(first)[name], groups(second)[name], rtol=0, atol=1e-9)


def test_chunks_do_not_change_results(monkeypatch):
    whole = pymc_cpp.predict(FIT, X_NEW, **OPTIONS)
    monkeypatch.setattr(outputs, "_CHUNK_VALUES", 1)
    assert_same_results(pymc_cpp.predict(FIT, X_NEW, **OPTIONS), whole)


@pytest.mark.parametrize("chunks", [(7, 2), (100, 4), ((1, 33, 66), 4)])
@pytest.mark.parametrize("wrap", [lambda x: x, xr.DataArray, lambda x: {"X": x}])
def test_dask_is_lazy_and_equals_eager(chunks, wrap):
    lazy = pymc_cpp.predict(FIT, wrap(da.from_array(X_NEW, chunks)), **OPTIONS)
    assert isinstance(lazy["cpp_predictive"]["y"].data, da.Array)
    assert isinstance(lazy["cpp_summary"]["prediction"].data, da.Array)
    assert_same_results(lazy, pymc_cpp.predict(FIT, X_NEW, **OPTIONS))


def test_lazy_groups_are_writable(tmp_path):
    lazy = pymc_cpp.predict(FIT, da.from_array(X_NEW, (30, 4)), **OPTIONS)
    eager = pymc_cpp.predict(FIT, X_NEW, **OPTIONS)
    lazy.to_netcdf(tmp_path / "lazy.nc")
    assert_same_results(az.from_netcdf(tmp_path / "lazy.nc"), eager)
    xr.DataTree.from_dict(groups(lazy)).to_zarr(tmp_path / "lazy.zarr")
    assert_same_results(xr.open_datatree(tmp_path / "lazy.zarr", engine="zarr"), eager)


def test_lazy_errors_name_the_cell():
    with pytest.raises(ValueError, match="3 column"):
        pymc_cpp.predict(FIT, da.ones((50, 3)))
    gappy = X_NEW.copy()
    gappy[77, 2] = np.nan
    with pytest.raises(ValueError, match="NaN in row 77, column 2"):
        table(FIT, da.from_array(gappy, 20))


def test_a_pymc_model_on_a_local_cluster():
    model, idata = zoo.fitted("centred_intercepts")
    new = {"z": zoo.z, "g": zoo.g}
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        found = table(idata, {key: da.from_array(v, 15) for key, v in new.items()}, model=model)
    np.testing.assert_allclose(
        found.prediction, table(idata, new, model=model).prediction, atol=1e-9
    )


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


def test_an_interrupt_stops_the_work_and_leaves_all_as_it_was(monkeypatch):
    fit, blas, calls, minimise = copy.deepcopy(FIT), threadpool_info(), [], solver.minimise

    def interrupting(*arguments):
        calls.append(None)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return minimise(*arguments)

    monkeypatch.setattr(solver, "minimise", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pymc_cpp.predict(fit, np.tile(X_NEW, (1000, 1)), per_draw=False, extend_inferencedata=True)
    signal.signal(signal.SIGINT, previous)
    assert len(calls) <= 3
    assert groups(fit).keys() == groups(FIT).keys()
    assert threadpool_info()[: len(blas)] == blas


@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
def test_concurrent_calls(kind):
    expected = table(FIT, X_NEW).prediction
    if kind == "threads":
        pool = ThreadPoolExecutor(4)
    else:
        pool = ProcessPoolExecutor(2 if kind == "fork" else 1, multiprocessing.get_context(kind))
    with pool:
        results = pool.map(pymc_cpp.predict, [FIT] * 8, [X_NEW[start:] for start in range(8)])
        for start, result in enumerate(results):
            np.testing.assert_allclose(
                pymc_cpp.summary(result).prediction, expected[start:], atol=1e-10
            )


def test_threads_share_a_pymc_model():
    model, idata = zoo.fitted("hsgp")
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: table(idata, [x], model=model).prediction[0], zoo.NEW.x))
    np.testing.assert_allclose(found, table(idata, zoo.NEW.x, model=model).prediction, atol=1e-9)
