"""The joint mean and covariance of the Bambi models, written out from their formulas.

Each takes the model (for its priors alone), the n training rows followed by new ones, and a draw.
"""

import numpy as np
from scipy.interpolate import BSpline

LEVELS = ["high", "low", "mid"]


def common(model, n, columns):
    """Bambi puts the intercept's prior at the training means of the other columns."""
    graph, mean, cov = model.backend.model, 0, 0
    for name, values in columns.items():
        values = np.reshape(np.asarray(values, float), (len(values), -1))
        if "Intercept" in columns and name != "Intercept":
            values = values - values[:n].mean(axis=0)
        node = graph[name].owner
        centre, sd = (np.ravel(x.eval(mode="FAST_COMPILE")) for x in node.op.dist_params(node))
        mean += (values * centre).sum(axis=1)
        cov += (values * sd) @ (values * sd).T
    return mean, cov


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def dummies(rows):
    return 1.0 * (rows.c.to_numpy()[:, None] == np.array(LEVELS))


def hilbert(t, own, span, m, c, density):
    """The covariance of an HSGP fitted to the inputs `own`; inputs are divided by `span`."""
    centred = (t - (own.min() + own.max()) / 2) / span
    half_width = c * np.abs(own - own.mean()).max()  # Bambi leaves the box unscaled
    frequency = np.pi * np.arange(1, m + 1) / (2 * half_width)
    basis = np.sin(frequency * (centred[:, None] + half_width)) / np.sqrt(half_width)
    return basis * density(frequency) @ basis.T


def groups(model, rows, n, h):
    x = rows.x.to_numpy()
    mean, cov = common(model, n, {"Intercept": np.ones(len(x)), "x": x})
    cov += same(rows.g) * (h["1|g_sigma"] ** 2 + h["x|g_sigma"] ** 2 * np.outer(x, x))
    return mean, cov + h["sigma"] ** 2 * np.eye(len(x))


def terms(model, rows, n, h):
    x, t, contrasts = rows.x.to_numpy(), rows.t.to_numpy(), dummies(rows)[:, 1:]
    scaled = (x - x[:n].mean()) / x[:n].std()
    knots = np.r_[[t[:n].min()] * 4, np.median(t[:n]), [t[:n].max()] * 4]
    columns = {
        "Intercept": np.ones(len(x)),
        "scale(x)": scaled,
        "c": contrasts,
        "scale(x):c": scaled[:, None] * contrasts,
        "bs(t, df=4)": BSpline(knots, np.eye(5), 3)(t)[:, 1:],
    }
    mean, cov = common(model, n, columns)
    return mean, cov + same(rows.g) * h["1|g_sigma"] ** 2 + h["sigma"] ** 2 * np.eye(len(x))


def kernel_draws(h):
    return (next(v for k, v in h.items() if k.endswith(f")_{end}")) for end in ("sigma", "ell"))


def hsgp(model, rows, n, h):
    t, (scale, length) = rows.t.to_numpy(), kernel_draws(h)
    rate = np.sqrt(5) / length
    mean, cov = common(model, n, {"Intercept": np.ones(len(t)), "x": rows.x})
    cov += hilbert(
        t,
        t[:n],
        np.ptp(t[:n]),
        6,
        1.5,
        lambda w: scale**2 * 16 / 3 * rate**5 / (rate**2 + w**2) ** 3,
    )
    return mean, cov + same(rows.g) * h["1|g_sigma"] ** 2 + h["sigma"] ** 2 * np.eye(len(t))


def hsgp_by(model, rows, n, h):
    t, (scale, length) = rows.t.to_numpy(), kernel_draws(h)
    mean, cov = common(model, n, {"x": rows.x})

    def density(w):
        return scale**2 * np.sqrt(2 * np.pi) * length * np.exp(-0.5 * (length * w) ** 2)

    for member in dummies(rows).T:
        own = t[:n][member[:n] > 0]
        cov += np.outer(member, member) * hilbert(t, own, np.ptp(t[:n]), 4, 2, density)
    return mean, cov + h["sigma"] ** 2 * np.eye(len(t))


def noise(model, rows, n, h):
    mean, cov = common(model, n, {"Intercept": np.ones(len(rows)), "x": rows.x})
    effects = dummies(rows) * h["c|g_sigma"]
    sd = np.exp(h["sigma_Intercept"] + h["sigma_t"] * rows.t.to_numpy())
    return mean + rows.known.to_numpy(), cov + same(rows.g) * (effects @ effects.T) + np.diag(sd**2)


JOINTS = {"groups": groups, "terms": terms, "hsgp": hsgp, "hsgp by": hsgp_by, "noise": noise}
