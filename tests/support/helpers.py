"""Fits and accessors that work on both stacks."""

import os
import re
import warnings
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_cpp

REFERENCE_X = np.column_stack([np.ones(6), [0, 1, 2, 3, 4, 8]])
REFERENCE_Y = np.array([0.1, 1.2, 1.9, 3.2, 3.9, 2.0])
# Long trajectories are slow, and explore mostly what the predictions do not depend on.
NUTS = {"target_accept": 0.9, "max_treedepth": 5}
# Errors that are planted on one side could as well be a real subgroup, and the package says so.
ONE_SIDED = pytest.mark.filterwarnings("ignore:(?s).*stand together far:pymc_cpp.MisfitWarning")


def sample(model, draws=400, **options):
    options = {"tune": 300, "chains": 2, "cores": 1, "nuts_sampler": "pymc"} | options
    return pm.sample(
        draws,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )


@dataclass
class Store:
    """Where fits are kept, and which of them this run may sample."""

    folder: Path = Path(__file__).parent / "fits"
    pattern: str | None = None  # None allows none; else the missing ones, and those that match
    sampled: set = field(default_factory=set)

    def due(self, path):
        if self.pattern is None or path.stem in self.sampled:
            return False
        return not path.exists() or fnmatchcase(path.stem, self.pattern)


STORE = Store()


def kept(name, sampler):
    """Load a fit that `sampler` made earlier, since compiling a model takes ten seconds or more.

    predict proves that each still belongs to its model. Only `make fits` calls `sampler`.
    """
    path = STORE.folder / f"{name.replace(' ', '_')}.nc"
    if STORE.due(path):
        found = groups(sampler())
        stats = found["sample_stats"]
        found["sample_stats"] = stats[[key for key in ("lp", "nstep_in") if key in stats]]
        curves = [key for key in found["posterior"] if re.fullmatch(r"f|hsgp\(.*\)", key)]
        found["posterior"] = found["posterior"].drop_vars(curves)
        scratch = path.with_suffix(f".{os.getpid()}")
        xr.DataTree.from_dict(found).to_netcdf(scratch, engine="h5netcdf")
        scratch.replace(path)
        STORE.sampled.add(path.stem)
    if not path.exists():
        pytest.fail(f"The stored fit {path.name} is missing. Run `make fits`.", pytrace=False)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return container(groups(tree.load()))


def groups(idata):
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def container(datasets):
    if az.__version__.startswith("0."):
        return az.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def unfitted(body):
    """A model, with draws that have only the right shapes: enough for an error."""
    with pm.Model() as model:
        body()
    rng = np.random.default_rng(0)
    posterior = {}
    for rv in model.free_RVs:
        shape = rv.shape.eval(mode=Mode(linker="py", optimizer="fast_compile"))
        dims = ["chain", "draw", *(f"{rv.name}_{i}" for i in range(len(shape)))]
        posterior[rv.name] = dims, rng.uniform(0.5, 1, (1, 50, *shape))
    return model, container({"posterior": xr.Dataset(posterior)})


def changed(idata, **datasets):
    """Copy a fit with some groups replaced, or dropped where None."""
    return container({k: v for k, v in (groups(idata) | datasets).items() if v is not None})


def thinned(idata, draws):
    return container(
        {
            name: group.isel(chain=[0], draw=draws, missing_dims="ignore")
            for name, group in groups(idata).items()
        }
    )


def with_sigma(fit, sigmas):
    """Give a conjugate fit these draws of sigma."""
    posterior = groups(fit)["posterior"].isel(chain=[0], draw=slice(len(sigmas)))
    return changed(fit, posterior=posterior.assign(sigma=(("chain", "draw"), [sigmas])))


def flat(idata, group, name):
    values = idata[group][name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def recorded(function, *args, **options):
    """Return the result, and the text of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pymc_cpp.CPPWarning)
        result = function(*args, **options)
    return result, " ".join(
        str(x.message) for x in caught if issubclass(x.category, pymc_cpp.CPPWarning)
    )


def but_one_sided(said):
    """Take from the text of `recorded` a warning that rows stand together."""
    warning = r"(?s)The model may be wrong.*stand together far.*the opposite\."
    return re.sub(warning, "", said).strip()


def table(idata, X_new, **options):
    return pymc_cpp.summary(pymc_cpp.predict(idata, X_new, progressbar=False, **options))


def regression(n=40, p=2, m=5, seed=0):
    """Return X with an intercept, y with unit noise, new rows, and the true coefficients."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n + m), rng.normal(size=(n + m, p))])
    beta = rng.normal(size=p + 1)
    return X[:n], X[:n] @ beta + rng.normal(size=n), X[n:], beta
