"""Chunks and Dask give what one eager call gives."""

import arviz as az
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zoo
from dask.distributed import Client
from helpers import groups, regression, table

import pymc_cpp
from pymc_cpp.core.prediction import outputs

X, Y, X_NEW, _ = regression(300, 3, 100)
FIT = pymc_cpp.sample_conjugate(X, Y, draws=50, random_seed=0)
OPTIONS = dict(random_seed=1, interval="predictive", y_new=np.linspace(-2, 2, 100))


def assert_same_results(first, second):
    for name in ("cpp", "cpp_predictive", "cpp_summary", "cpp_diagnostics"):
        xr.testing.assert_allclose(groups(first)[name], groups(second)[name], rtol=0, atol=1e-9)


def test_chunks_do_not_change_results(monkeypatch):
    whole = pymc_cpp.predict(FIT, X_NEW, **OPTIONS)
    monkeypatch.setattr(outputs, "CHUNK_VALUES", 1)
    assert_same_results(pymc_cpp.predict(FIT, X_NEW, **OPTIONS), whole)


@pytest.mark.parametrize("chunks", [(7, 2), (100, 4), ((1, 33, 66), 4)])
@pytest.mark.parametrize("wrap", [lambda x: x, xr.DataArray, lambda x: {"X": x}])
@pytest.mark.many_cases(stacks=2)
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


@pytest.mark.slow
def test_a_pymc_model_on_a_local_cluster():
    model, idata = zoo.fitted("centred_intercepts")
    new = {"z": zoo.z, "g": zoo.g}
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        found = table(idata, {key: da.from_array(v, 15) for key, v in new.items()}, model=model)
    np.testing.assert_allclose(
        found.prediction, table(idata, new, model=model).prediction, atol=1e-9
    )
