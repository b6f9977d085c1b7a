"""Draw docs/idea.png: six rows, the line without each of them, and the wells that those make."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_cpp

x, y, NEW = np.array([0, 1, 2, 3, 4, 6.0]), np.array([0.4, 0.7, 2.5, 2.6, 4.5, 4.3]), 7.0


def main():
    X, grid = np.c_[x**0, x], np.array([-0.3, NEW])
    fit = pymc_cpp.sample_conjugate(X, y, sigma=0.6)
    figure, (lines, wells) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    for i in range(len(x)):
        without = np.polyval(np.polyfit(np.delete(x, i), np.delete(y, i), 1), grid)
        lines.plot(
            grid,
            without,
            "-_",
            color="0.55",
            lw=0.8,
            markevery=[1],
            label="without one row" * (i == 0),
        )
    lines.plot(grid, np.polyval(np.polyfit(x, y, 1), grid), "--", color="C1", label="plug-in")
    lines.plot(x, y, "o", color="0.3")
    objective = pymc_cpp.theory.Objective(fit, [1, NEW])
    lines.plot(NEW, objective.minimiser, "o", color="C0", label="CPP for the new row")
    lines.set(xlabel="x", ylabel="y", title="Leave each row out, and predict")
    lines.legend(fontsize="small")
    pymc_cpp.plots.plot_objective(objective, ax=wells).set_title(
        "Each prediction is the foot of a well"
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "idea.png", dpi=100)


if __name__ == "__main__":
    main()
