"""Ways to write a PyMC model, each against brute force on its covariance written by hand."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import zoo
from helpers import flat, sample, table, unfitted
from pytensor import sparse
from pytensor.graph.basic import Apply
from pytensor.link.c.op import COp
from scipy import stats
from scipy.sparse import csr_matrix
from zoo import EYE, NEW, ONE, SAME_GROUP, TRAIN, N, Y, brute_force, data, observe, outer, x, z

import pymc_cpp

pytestmark = pytest.mark.filterwarnings("ignore:.*look like outliers", "ignore:The draws of")
GRAPHS = {}


def graph(signal, new=NEW, **options):
    def register(body):
        GRAPHS[body.__name__] = body, signal, new, options
        return body

    return register


def saturation(h):
    return 1 - np.exp(-h["rate"] * (x + 2))


@graph(lambda h: outer(saturation(h) / saturation(h)[:N].max()))
def maximum_with_a_parameter():
    curve = 1 - pt.exp(-pm.HalfNormal("rate") * (data(TRAIN, "x")[0] + 2))
    return pm.Normal("b") * curve / curve.max()


@graph(lambda h: outer(ONE, x - x[:N].mean()))
def mean_with_a_coefficient():
    effect = pm.Normal("b") * data(TRAIN, "x")[0]
    return pm.Normal("a") + effect - effect.mean()


@graph(lambda h: outer(ONE, x * (z > 1)))
def nonzero_rows():
    u, v = data(TRAIN, "x", "z")
    chosen = (v > 1).nonzero()
    return pt.inc_subtensor((pm.Normal("a") + 0 * u)[chosen], pm.Normal("b") * u[chosen])


@graph(lambda h: SAME_GROUP, np.eye(4)[zoo.g[N:]])
def nonzero_columns():
    return pm.Normal("a", shape=4)[pm.Data("D", np.eye(4)[zoo.g[:N]]).nonzero()[1]]


@graph(lambda h: outer(x * (1 if h["t"] > 0.1 else 2)))
def conditional():
    (u,), ifelse = data(TRAIN, "x"), pytensor.ifelse
    return pm.Normal("b") * getattr(ifelse, "ifelse", ifelse)(pm.HalfNormal("t") > 0.1, u, 2 * u)


class CubeInC(COp):
    __props__ = ()

    def make_node(self, value):
        return Apply(self, [value], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def c_code_cache_version(self):
        return (1,)

    def c_code(self, node, name, inputs, outputs, sub):
        (source,), (out,) = inputs, outputs
        return f"""
        Py_XDECREF({out});
        {out} = (PyArrayObject*) PyArray_NewCopy({source}, NPY_CORDER);
        for (npy_intp i = 0; i < PyArray_SIZE({out}); i++)
            ((double*) PyArray_DATA({out}))[i] = pow(((double*) PyArray_DATA({out}))[i], 3);
        """


@graph(lambda h: outer(x**3))
def operation_in_c():
    return pm.Normal("b") * CubeInC()(data(TRAIN, "x")[0])


@graph(lambda h: outer(zoo.XZ), csr_matrix(zoo.XZ[N:]))
def sparse_dot():
    return sparse.dot(csr_matrix(zoo.XZ[:N]), pm.Normal("b", shape=2))


@graph(lambda h: outer(2 * zoo.XZ), zoo.XZ[N:])
def sparse_structured_dot():
    design = sparse.as_sparse_variable(csr_matrix(zoo.XZ[:N].T)).T
    return sparse.structured_dot(design + design, pm.Normal("b", shape=(2, 1)))[:, 0]


@pytest.mark.parametrize("name", GRAPHS)
def test_graph_matches_brute_force(name):
    body, signal, new, options = GRAPHS[name]
    model, idata = unfitted(lambda: observe(TRAIN, body()))
    result = pymc_cpp.predict(idata, new, model=model, **options)
    expected = brute_force(idata, lambda h: (0 * x, signal(h) + h["s"] ** 2 * EYE))
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], expected, atol=1e-6)
    alone = table(idata, new[1:2], model=model, **options).prediction
    assert alone.item() == pytest.approx(pymc_cpp.summary(result).prediction.iloc[1])


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_a_response_with_an_extra_axis(shape):
    def body():
        mean = pm.Normal("b") * pm.Data("x", x[:N].reshape(shape))
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=Y.reshape(shape))

    model, idata = unfitted(body)
    result = pymc_cpp.predict(idata, x[N:], model=model)
    expected = brute_force(idata, lambda h: (0 * x, outer(x) + h["s"] ** 2 * EYE))
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], expected, atol=1e-7)


def test_a_model_with_named_dimensions():
    with pm.Model(coords={"row": range(N), "farm": list("abcd"), "k": ["x", "z"]}) as model:
        X, farm = pmd.Data("X", zoo.XZ[:N], dims=("row", "k")), pmd.Data("i", zoo.g[:N], dims="row")
        scale = pmd.HalfNormal("t", 1, dims="k")
        slopes = pmd.Normal("b", 0, 1, dims=("k", "farm")) * scale
        shifts = pmd.Normal("c", pmd.as_xtensor(np.zeros(4), dims=("farm",)), dims=("farm", "k"))
        mean = ((slopes + shifts).isel(farm=farm) * X).sum("k")
        mean += pmd.ZeroSumNormal("u", core_dims="farm").isel(farm=farm)
        observed = pmd.as_xtensor(Y, dims=("row",))
        pmd.Normal("y", mean, pmd.HalfNormal("s", 1), observed=observed, dims="row")
    idata = sample(model, 20, tune=50, chains=1)
    new = {"X": NEW[["z", "x"]], "farm": np.array(list("abcd"))[zoo.g[N:]]}
    result = pymc_cpp.predict(idata, new, model=model)
    assert result["cpp"].attrs["data_check"] == "sampler's log density"

    def joint(h):
        signal = SAME_GROUP * (outer(zoo.XZ * h["t"], zoo.XZ) + 1) - 1 / 4
        return 0 * x, signal + h["s"] ** 2 * EYE

    np.testing.assert_allclose(flat(result, "cpp", "y")[0], brute_force(idata, joint), atol=1e-6)


def test_kernels_on_columns_of_one_plain_matrix():
    def body():
        kernel = pm.gp.cov.ExpQuad(2, 2.0, active_dims=[1]) + pm.gp.cov.Matern52(
            2, 1.0, active_dims=[0]
        )
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", zoo.XZ[:N], Y, pm.HalfNormal("s"))

    model, idata = unfitted(body)
    with pytest.raises(ValueError, match=r"active_dims.*X="):
        table(idata, zoo.XZ[N:], model=model)
    result = pymc_cpp.predict(idata, zoo.XZ[N:], model=model, X=zoo.XZ[:N])
    signal = zoo.exp_quad(z, 2) + zoo.matern(x, 1)
    expected = brute_force(idata, lambda h: (0 * x, signal + (h["s"] ** 2 + 1e-6) * EYE))
    np.testing.assert_allclose(flat(result, "cpp", "y")[0], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*far outside the training rows")
def test_columns_that_active_dims_reorders_get_a_warning():
    inputs = zoo.XZ + np.array([0, 100])
    gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(2, 2.0, active_dims=[1, 0]))
    model, idata = unfitted(lambda: gp.marginal_likelihood("y", inputs[:N], Y, pm.HalfNormal("s")))
    with pytest.warns(pymc_cpp.CPPWarning, match="seem to be swapped.*active_dims"):
        table(idata, inputs[N:], model=model)


def process_on_the_noise():
    (u,) = data(TRAIN, "x")
    log_sd = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, 1.0)).prior("f", u[:, None])
    observe(TRAIN, pm.Normal("b") * u, pt.exp(log_sd))


def hidden_maximum():
    wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op
    scaled = wrap(itypes=[pt.dvector], otypes=[pt.dvector])(lambda v: v / np.abs(v).max())
    observe(TRAIN, pm.Normal("b") * scaled(pm.Data("x", np.round(x[:N]))))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (process_on_the_noise, "noise depends on 'f_rotated_'.*HSGP"),
        (hidden_maximum, "depends on other rows"),
    ],
)
def test_a_refusal_names_the_true_cause(body, message):
    model, idata = unfitted(body)
    with pytest.raises(ValueError, match=message):
        table(idata, {"x": [0.5]}, model=model)


def test_a_librarys_exception_is_explained():
    def fussy(values):
        if values.max() > 5:
            raise KeyError("out of the table")
        return values

    wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op
    lookup = wrap(itypes=[pt.dvector], otypes=[pt.dvector])(fussy)
    model, idata = unfitted(lambda: observe(TRAIN, pm.Normal("b") * lookup(data(TRAIN, "x")[0])))
    with pytest.raises(ValueError, match=r"could not be applied to X_new \(KeyError"):
        table(idata, [9.0], model=model)


@pytest.mark.parametrize("nu", [1.5, 3, 30])
def test_sd_of_a_student_t_fit_is_that_of_a_new_response(nu):
    def body():
        mean = pm.Normal("b") * data(TRAIN, "x")[0]
        pm.StudentT("y", nu=nu, mu=mean, sigma=2, observed=Y)

    model, idata = unfitted(body)
    result = pymc_cpp.predict(idata, [0.0], model=model)
    assert pymc_cpp.summary(result).sd.item() == pytest.approx(stats.t(nu, scale=2).std())
    assert np.isfinite(pymc_cpp.plots.plot_predictive(result)[0].get_xlim()).all()


def test_a_response_that_the_graph_transforms():
    def body():
        mean = pm.Normal("a", 5, 5) + pm.Normal("b") * data(TRAIN, "x")[0]
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=pt.log(pm.Data("price", np.exp(5 + Y))))

    model, idata = unfitted(body)
    y_new = 5 + NEW.y.to_numpy()
    expected = table(idata, NEW, model=model, y_new=y_new)
    with pytest.warns(pymc_cpp.CPPWarning, match="y_new holds 'price'"):
        found = table(idata, NEW, model=model, y_new=np.exp(y_new))
    np.testing.assert_allclose(found.log_density, expected.log_density)


def test_held_out_responses_on_another_scale_get_a_warning():
    model, idata = zoo.fitted("slope_vector")
    with pytest.warns(pymc_cpp.CPPWarning, match="give y_new on that scale"):
        table(idata, zoo.XZ[N:], model=model, y_new=np.exp(5 + NEW.y.to_numpy()))
