"""Every registered likelihood on awkward data: plain, robust and in compare."""

import warnings

import awkward
import numpy as np
import pytest
from helpers import flat

import pymc_cpp
from pymc_cpp.core.model.likelihoods.circular import nearest_turn

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
COPIES, LEVEL = 12, 0.8
CASES = {
    f"{name}, {kind}": case for name in awkward.LIKELIHOODS for kind, case in awkward.cases(name)
}
EVERY = [pytest.param(name, marks=pytest.mark.sweep(half=i % 2)) for i, name in enumerate(CASES)]


def recorded(function, *args, **options):
    """Return the result and our own warnings. Any other warning is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", pymc_cpp.CPPWarning)
        result = function(*args, **options)
    return result, [str(x.message) for x in caught if x.category is pymc_cpp.CPPWarning]


def assert_moments(mean, sd, draws, slack=0.0):
    """Compare with each row's draws, but for a moment that rests on a few of them."""
    for ours, our_sd, own in zip(mean, sd, 1.0 * draws, strict=True):
        squares = (own - own.mean()) ** 2
        if squares.max() < 0.05 * squares.sum():
            error = 5 / np.sqrt(len(own))
            assert ours == pytest.approx(own.mean(), abs=(error + 0.02 + slack) * own.std())
            allowed = error * squares.std() + (0.06 + slack) * own.var()
            assert our_sd**2 == pytest.approx(own.var(), abs=allowed)


def assert_density(predictor, x, draws):
    """An atom has the probability of its draws, and so has a stretch of continuous ones."""
    values, counts = np.unique(draws, return_counts=True)
    if counts.max() > 0.05 * len(draws):
        at, share = values[[counts.argmax()]], counts.max() / len(draws)
    else:
        at, share = np.quantile(draws, np.linspace(0.35, 0.65, 9), method="lower"), 0.3
    scored, _ = recorded(predictor.predict, {"x": 0 * at + x}, y_new=at, per_draw=False)
    density = np.exp(pymc_cpp.summary(scored).log_density.to_numpy())
    found = density[0] if len(at) == 1 else np.sqrt(density[1:] * density[:-1]) @ np.diff(at)
    assert found == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize("name", EVERY)
def test_the_outputs_are_pymcs_and_agree_with_each_other(name):
    case = CASES[name]
    theta, model, new = case.posterior(), case.model(), np.array(case.new)
    idata, theirs = case.fit(theta), case.simulate(theta, new, repeats=40)
    low, high = (np.max(x) for x in case.likelihood(theta, new).bounds())
    for robust in False, True:
        options = dict(model=model, robust=robust, progressbar=False)
        predictor, said = recorded(pymc_cpp.Predictor, idata, **options)
        asked = dict(interval="predictive", ci_prob=LEVEL, random_seed=0)
        result, more = recorded(predictor.predict, {"x": np.tile(new, COPIES)}, **asked)
        found = pymc_cpp.summary(result).iloc[: len(new)]
        draws = flat(result, "cpp_predictive", "y").reshape(-1, len(new)).T
        if awkward.LIKELIHOODS[case.name].circular:
            assert np.abs(draws).max() <= np.pi
            if "far" in name:  # the direction is all but unknown, and has no moments to compare
                continue
            draws, theirs = (nearest_turn(x, found[["plugin"]].to_numpy()) for x in (draws, theirs))
            for end in "lower", "upper":
                found = found.assign(**{end: nearest_turn(found[end], found.plugin)})
        if name.endswith(("ordinary", "missing responses")):
            assert all("departs" in x for x in said + more)
        assert found.converged.all() or any("converged=False" in x for x in more)

        # Normal noise integrates the coefficients out, and PyMC has only 200 draws of them.
        slack = 0.2 if case.name == "normal" and not case.wrapper else 0.0
        plugin_sd = result["cpp_predictive"]["plugin_sd"].to_numpy()[: len(new)]
        assert_moments(found.plugin, plugin_sd, theirs, slack)
        if not robust:
            assert_moments(found.prediction, found.sd, draws)
        elif not (said or result["cpp_diagnostics"]["outlier"].any()):  # then it does no harm
            with np.errstate(all="ignore"):
                means = case.likelihood(theta, new).mean()
            assert np.all(np.abs(found.prediction - found.plugin) <= 1.5 * means.std(axis=1))
        for values in found[["prediction", "lower", "upper"]], flat(result, "cpp", "y"), draws:
            assert np.all((low <= values) & (values <= high))
        for end, level in (found.lower, (1 - LEVEL) / 2), (found.upper, (1 + LEVEL) / 2):
            end = end.to_numpy()[:, None]
            assert np.all(np.mean(draws < end - 1e-300, axis=1) < level + 0.05)
            assert np.all(np.mean(draws <= end, axis=1) > level - 0.05)
        # Nine points cannot integrate a density over orders of magnitude.
        ends = np.quantile(draws[1], [0.35, 0.65])
        wide = 0 < 30 * ends[0] < ends[1] and any("too far from Normal" in x for x in said)
        if "far" not in name and not wide and found.converged.all():
            assert_density(predictor, new[1], draws[1])

    table, said = recorded(pymc_cpp.compare, idata, model=model, progressbar=False)
    if not said:
        assert np.isfinite(table).all(axis=None)
        assert table.rmse.max() < 10 * np.sqrt(np.nanmean(case.y**2))
        # Robust mode pays a little for its tail, and for its noise of more parameters.
        assert table.elpd_diff["robust"] < 5 + 2 * table.dse["robust"]
    if name.endswith("ordinary"):
        assert not said
        each = case.likelihood(theta, case.x).log_density(case.y[:, None])
        harmonic = -np.log(np.exp(-each).mean(axis=1)).sum()
        assert table.elpd["plugin"] == pytest.approx(harmonic, abs=1.0)
