"""New rows reach a PyMC model's inputs in the right form, or get an error or a warning."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo
from helpers import flat, table, thinned, unfitted
from zoo import NEW, TRAIN, N, Y, brute_force, data, observe

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers", "ignore:The draws of")
x_train = TRAIN.x.to_numpy()


@pytest.mark.parametrize("group", [4, -1, 0.5])
def test_a_group_number_that_does_not_exist(group):
    model, idata = zoo.fitted("centred_intercepts")
    with pytest.raises(ValueError, match=r"group number.*'g'"):
        pymc_cpp.predict(idata, {"z": [0, 1], "g": [0, group]}, model=model)


@pytest.mark.parametrize(
    ("name", "X_new", "message"),
    [
        ("scalar_slopes_and_precision", zoo.XZ[N:], "keyed by the names"),
        ("scalar_slopes_and_precision", {"x": [1.0]}, "lacks the model's predictor.*'z'"),
        ("slope_vector", {"x": zoo.XZ[N:]}, "lacks the model's predictor.*'X'"),
        ("numpy_columns_and_known_sigma", zoo.XZ[N:], "X="),
        ("hsgp_numpy", [[0.0]], "centred its NumPy inputs.*X="),
    ],
)
def test_columns_are_never_guessed(name, X_new, message):
    model, idata = zoo.fitted(name)
    with pytest.raises(ValueError, match=message):
        pymc_cpp.predict(idata, X_new, model=model)


def test_names_that_the_fit_cannot_check_get_a_warning():
    model, idata = zoo.fitted("slope_vector")
    expected = table(idata, zoo.XZ[N:], model=model).prediction.to_numpy()
    with pytest.warns(pymc_cpp.CPPWarning, match="matched by position"):
        np.testing.assert_allclose(table(idata, NEW[["x", "z"]], model=model).prediction, expected)
    np.testing.assert_allclose(
        table(idata, NEW, model=model, X=TRAIN[["z", "x"]]).prediction, expected
    )


def hilbert(inputs):
    return pm.gp.HSGP(m=[6], L=[9.0], cov_func=pm.gp.cov.ExpQuad(1, 1.0)).prior("f", inputs)


def periodic_hilbert(inputs):
    return pm.gp.HSGPPeriodic(m=4, cov_func=pm.gp.cov.Periodic(1, 3, ls=1)).prior("f", inputs)


@pytest.mark.parametrize("process", [hilbert, periodic_hilbert])
@pytest.mark.parametrize("kind", ["alone", "beside a kernel", "single precision"])
@pytest.mark.many_cases(stacks=2)
def test_every_hsgp_on_numpy_hides_its_centring(process, kind):
    inputs = (x_train[:, None] + 2000).astype("f4" if kind == "single precision" else "f8")

    def body(wrap):
        effects = pm.Normal("e", 0, 0.1, shape=N) if kind == "beside a kernel" else 0
        observe(TRAIN, process(wrap(inputs)) + effects)

    named, idata = unfitted(lambda: body(lambda x: pm.Data("X", x.astype(float))))
    plain, _ = unfitted(lambda: body(np.asarray))
    with pytest.raises(ValueError, match="centred its NumPy inputs"):
        table(idata, [2000.5], model=plain)
    found = table(idata, [2000.5], model=plain, X=inputs).prediction
    expected = table(idata, [2000.5], model=named).prediction
    np.testing.assert_allclose(found, expected, atol=1e-3 if inputs.dtype == "f4" else 1e-8)


@pytest.mark.parametrize("kernel", ["Periodic", "Cosine"])
def test_a_periodic_kernel_on_a_symmetric_grid_hides_nothing(kernel):
    grid = np.linspace(-2, 2, N)

    def body():
        length = pm.HalfNormal("ell")
        cov = (
            pm.gp.cov.Cosine(1, length) if kernel == "Cosine" else pm.gp.cov.Periodic(1, length, 1)
        )
        pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", grid[:, None], Y, 1.0)

    def joint(h):
        rows = np.r_[grid, NEW.x]
        phase = np.pi * (rows[:, None] - rows) / h["ell"]
        signal = np.cos(2 * phase) if kernel == "Cosine" else np.exp(-0.5 * np.sin(phase) ** 2)
        return 0 * rows, signal + (1 + 1e-6) * zoo.EYE

    model, idata = unfitted(body)
    result = pymc_cpp.predict(idata, zoo.x[N:], model=model)
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], brute_force(idata, joint), atol=1e-6)


@pytest.mark.parametrize("place", ["mean", "prior mean", "prior scale", "prior of sigma"])
def test_data_by_group_cannot_be_given_new_values(place):
    by_group = np.array([0.5, 1.0, 1.5, 2.0])

    def body():
        pm.modelcontext(None).add_coord("region", range(4))
        u, slope = pm.Data("u", by_group), pm.Normal("c")
        at = {place: u}.get
        a = pm.Normal("a", slope * at("prior mean", 1), at("prior scale", 1), dims="region")
        sigma = pm.HalfNormal("s", pt.mean(at("prior of sigma", 1.0)))
        observe(TRAIN, (a + at("mean", 0))[data(TRAIN, "g")[0]], sigma)

    model, idata = unfitted(body)
    groups = np.array([2, 0, 1, 3])
    expected = table(idata, {"g": groups}, model=model)
    with pytest.raises(ValueError, match="X_new sets 'u'"):
        table(idata, {"g": groups, "u": by_group + 1}, model=model)
    with pytest.warns(pymc_cpp.CPPWarning, match="X_new sets 'u'.*ignored"):
        table(idata, pd.DataFrame({"g": groups, "u": by_group + 1}), model=model)
    for harmless in (
        {"g": groups, "u": by_group, "region": groups},
        pd.DataFrame({"g": groups, "u": by_group[groups]}),
    ):
        assert table(idata, harmless, model=model).equals(expected)


def transformed_outside(transform, name="z"):
    def body():
        u, v = data(TRAIN, "x")[0], pm.Data(name, transform(TRAIN.z.to_numpy()))
        observe(TRAIN, pm.Normal("b") * u + pm.Normal("c") * v)

    model, idata = unfitted(body)
    ready = {"x": zoo.x[N:], name: transform(zoo.z[N:])}
    return model, idata, table(idata, ready, model=model).prediction


def test_a_name_chooses_the_column_and_x_its_shift_and_scale():
    model, idata, expected = transformed_outside(lambda z: (z - 1) / 2)
    new = NEW[["z", "x"]]
    np.testing.assert_allclose(table(idata, new, model=model, X=TRAIN).prediction, expected)
    with pytest.warns(pymc_cpp.CPPWarning, match="no column names.*'z'.*shifted or scaled"):
        found = table(idata, new, model=model, X=zoo.XZ[:N]).prediction
    np.testing.assert_allclose(found, expected)


def test_a_name_does_not_hide_another_transform():
    model, idata, expected = transformed_outside(np.tanh)
    with pytest.raises(ValueError, match="'z', which is not among the columns of X"):
        table(idata, NEW, model=model, X=TRAIN)
    ready = NEW.assign(z=np.tanh(NEW.z))
    with pytest.warns(pymc_cpp.CPPWarning, match="no column names.*like the model's"):
        table(idata, ready, model=model, X=zoo.XZ[:N])
    found = table(idata, ready, model=model, X=TRAIN[["x"]]).prediction
    np.testing.assert_allclose(found, expected)


def test_names_outrank_the_positions_of_an_unnamed_x():
    model, idata = zoo.fitted("scalar_slopes_and_precision")
    expected = table(idata, NEW, model=model).prediction.to_numpy()
    for X_new in ({"z": zoo.z[N:], "x": zoo.x[N:]}, zoo.XZ[N:]):
        np.testing.assert_allclose(
            table(idata, X_new, model=model, X=zoo.XZ[:N]).prediction, expected
        )


@pytest.mark.parametrize("name", ["hsgp", "hsgp_numpy"])
def test_outside_the_box_of_an_hsgp(name):
    model, idata = zoo.fitted(name)
    with pytest.warns(pymc_cpp.CPPWarning, match=r"outside the box.*\(2 of 4\)"):
        table(thinned(idata, [0]), [-5.5, -4.5, 4.5, 5.5], model=model, **zoo.CASES[name].options)


def test_beyond_the_knots_of_a_spline_built_outside():
    model, idata = zoo.fitted("spline_outside")
    with pytest.warns(pymc_cpp.CPPWarning, match="beyond the knots"):
        table(idata, zoo.SPLINE([0.0, 2.5]), model=model)
