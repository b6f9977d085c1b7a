# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Gallery
#
# Each plot answers one question. Data are grey, the plug-in is orange, the paper's CPP is blue and
# robust CPP is green. The rows are simulated, and a tenth of the training responses are wrong.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_cpp
from pymc_cpp import plots

rng = np.random.default_rng(2)
rows = pd.DataFrame({"one": 1.0, "x": rng.uniform(0, 10, 120)})
y = 1 + 0.5 * rows["x"].to_numpy() + rng.normal(size=120)
y[:6] += rng.uniform(7, 12, 6)
training, new, y_new = rows[:60], rows[60:], y[60:]

fit = pymc_cpp.sample_conjugate(training, y[:60], random_seed=0)
paper = pymc_cpp.predict(fit, new, y_new=y_new, random_seed=0)
result = pymc_cpp.predict(fit, new, y_new=y_new, robust=True, random_seed=0)

# %% [markdown]
# ## What is predicted?

# %%
clean = pymc_cpp.predict(fit, new, robust=True, future_errors=False, interval="predictive")
_ = plots.plot_curve(clean, new["x"], training["x"])

# %% [markdown]
# ## What can one new response be?
#
# That band was for a clean response. By default, robust mode expects a tenth of new responses to be
# wrong in the same way as the old. Hence the second bump, which a wide interval reaches into.

# %%
_ = plots.plot_predictive(result, coords={"new_row": [60, 61]})

# %% [markdown]
# ## Which training rows do not fit?
#
# On the left the outliers have widened the noise, and so look mild. Robust mode, on the right,
# measures them against the clean rows.

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, sharey=True, layout="constrained")
for axis, each, title in zip(axes, (paper, result), ("default", "robust=True"), strict=True):
    plots.plot_conformity(each, ax=axis).set_title(title)

# %% [markdown]
# ## Does it help on my data?

# %%
_ = plots.plot_compare(pymc_cpp.compare(fit))

# %% [markdown]
# ## Did it help on held-out rows?

# %%
_ = plots.plot_gain(result)

# %% [markdown]
# ## Why is the prediction where it is?

# %%
objective = pymc_cpp.theory.Objective(fit, [1, 9])
_ = plots.plot_objective(objective)

# %% [markdown]
# ## How far can one response move it?

# %%
_ = plots.plot_influence(objective, row=10)

# %% [markdown]
# ## ArviZ's plots
#
# ArviZ compares predictive draws with `observed_data`, which in a result holds the training rows.
# `as_posterior_predictive` puts the new rows there. The tail of robust mode has a few very large
# draws, so the first plot needs limits.

# %%
view = pymc_cpp.as_posterior_predictive(result)
OLD = az.__version__.startswith("0.")  # ArviZ 1 renamed its plots
_ = az.plot_ppc(view, kind="cumulative") if OLD else az.plot_ppc_dist(view, kind="ecdf")
_ = plt.gcf().axes[0].set_xlim(-3, 11)

# %%
_ = az.plot_bpv(view, kind="u_value") if OLD else az.plot_ppc_pit(view)

# %%
_ = az.plot_lm("y", view, x="x") if OLD else az.plot_lm(view, x="x", y="y", ci_prob=0.5)

# %%
if not OLD:
    az.plot_ppc_interval(view, point_estimate="median")
