"""Every class of PyMC model, sampled for real, against brute force and against PyMC."""

import numpy as np
import oracle
import pymc as pm
import pytest
import zoo
from helpers import flat, groups, table, thinned
from pytensor.compile.mode import Mode

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:CPP departs", "ignore:.*look like outliers")


@pytest.fixture(scope="module", params=list(zoo.CASES))
def name(request):
    return request.param


def joint_at(name, idata, draw):
    draws = {key: flat(idata, "posterior", key)[draw] for key in groups(idata)["posterior"]}
    return zoo.CASES[name].joint(draws)


@pytest.mark.many_cases(stacks=1)
def test_both_approaches_and_all_divergences_match_brute_force(name):
    case, (model, idata) = zoo.CASES[name], zoo.fitted(name)
    idata = thinned(idata, [0, 150, 300])
    refits = [
        [oracle.refits(*joint_at(name, idata, draw), zoo.Y, row) for draw in range(3)]
        for row in range(zoo.M)
    ]
    for divergence, alpha in oracle.DIVERGENCES:
        options = dict(model=model, divergence=divergence, alpha=alpha, **case.options)
        drawwise = pymc_cpp.predict(idata, case.new, **options)
        expected = [[oracle.minimiser(t, divergence, alpha) for t in row] for row in refits]
        np.testing.assert_allclose(flat(drawwise, "cpp", "y").T, expected, rtol=0, atol=1e-6)

        averaged = table(idata, case.new, approach="II", **options).prediction
        expected = [oracle.minimiser(np.vstack(row), divergence, alpha) for row in refits]
        np.testing.assert_allclose(averaged, expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_all_draws_match_brute_force_and_pymc(name):
    case, (model, idata) = zoo.CASES[name], zoo.fitted(name)
    result = pymc_cpp.predict(idata, case.new, model=model, random_seed=0, **case.options)
    summary = pymc_cpp.summary(result)
    assert result["cpp"].attrs["approximation"] == "none"
    assert summary.converged.all()

    found = flat(result, "cpp", "y")[:, 1]
    for draw in [found.argmin(), found.argmax(), *range(7, 800, 100)]:
        expected = oracle.minimiser(oracle.refits(*joint_at(name, idata, draw), zoo.Y, 1))
        assert found[draw] == pytest.approx(expected, abs=1e-6)

    if name != "standardised_offset_integer_and_unused":  # PyMC falls into its traps
        responses = pymc_predictive(name, idata)
        error = np.abs(summary.plugin - responses.mean(axis=0))
        assert np.all(error < 4.5 * responses.std(axis=0) / np.sqrt(400))
        np.testing.assert_allclose(summary.sd, responses.std(axis=0), rtol=0.15)

    # Given a draw of the hyperparameters, the rows are as correlated as brute force says.
    drawn = flat(result, "cpp_predictive", "y") - flat(result, "cpp", "y")
    whitened = [
        np.linalg.solve(
            np.linalg.cholesky(oracle.new_covariance(joint_at(name, idata, t)[1], zoo.N)), drawn[t]
        )
        for t in range(0, 800, 2)
    ]
    np.testing.assert_allclose(np.cov(np.transpose(whitened)), np.eye(zoo.M), atol=0.25)


def pymc_predictive(name, idata):
    case = zoo.CASES[name]
    with case.build(zoo.TRAIN if "gp" in name else zoo.NEW) as model:
        if "marginal" in name:
            model.gp.conditional("new", case.new, pred_noise=True)
        elif "gp" in name:
            intercept = model["a"] if "a" in model.named_vars else 0
            pm.Normal("new", intercept + model.gp.conditional("f_new", case.new), model["s"])
        target = "new" if "gp" in name else "y"
        drawn = pm.sample_posterior_predictive(
            idata if "gp" in name else groups(idata)["posterior"][[v.name for v in model.free_RVs]],
            var_names=[target],
            random_seed=2,
            progressbar=False,
            compile_kwargs={"mode": Mode(linker="py", optimizer="fast_compile")},
        )
    return flat(drawn, "posterior_predictive", target)


@pytest.mark.filterwarnings("ignore:The outliers may have distorted")
@pytest.mark.many_cases(stacks=2)
def test_intervals_scores_and_robust_mode_work(name):
    case, (model, idata) = zoo.CASES[name], zoo.fitted(name)
    idata, options = thinned(idata, slice(0, 400, 10)), dict(model=model, **case.options)
    plain = table(idata, case.new, interval="predictive", y_new=zoo.NEW.y.to_numpy(), **options)
    robust = table(idata, case.new, interval="jackknife+", robust=True, **options)
    assert np.all(np.abs(plain.log_density - plain.plugin_log_density) < 0.5)
    assert np.all(np.abs(robust.prediction - plain.prediction) < 0.5 * plain.sd)
    for result in (plain, robust):
        assert np.all((result.lower < result.prediction) & (result.prediction < result.upper))
