"""The notebooks and scripts run, in their quick settings."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

import pymc_cpp

pytestmark = pytest.mark.example
EXAMPLES = Path(__file__).parents[1] / "examples"
CONTENTS = EXAMPLES.parent / "docs" / "examples.md"


@pytest.mark.parametrize("name", re.findall(r"notebooks/(\w+)", CONTENTS.read_text()))
@pytest.mark.filterwarnings("ignore::pymc_cpp.CPPWarning")
def test_notebook(name, monkeypatch):
    monkeypatch.setenv("PYMC_CPP_QUICK", "1")
    path = EXAMPLES / f"{name}.py"
    assert jupytext.read(path).cells[0].cell_type == "markdown"
    variables = runpy.run_path(str(path))
    plt.close("all")
    result = variables["robust" if name == "outliers" else "result"]
    assert pymc_cpp.summary(result).converged.all()
    assert result["cpp_diagnostics"]["outlier"].any() or name in ("air_quality", "group_effects")


def test_getting_started_runs_as_pasted():
    page, variables = (EXAMPLES.parent / "docs" / "getting_started.md").read_text(), {}
    with pytest.warns(pymc_cpp.CPPWarning, match="look like outliers"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    plt.close("all")
    assert sorted(variables["suspects"].query("outlier").index) == [20, 65]
    assert variables["clean"]["posterior"]["sigma"].mean() == pytest.approx(5, abs=0.3)
    assert [bool(x) for x in variables["report"].overturned_by] == [False, False, True]
    assert variables["scores"].index[0] == "robust"
    assert pymc_cpp.summary(variables["result"]).prediction.tolist() == pytest.approx(
        [37, 57], abs=0.6
    )


def test_the_demo(tmp_path):
    command = [sys.executable, EXAMPLES / "demo.py", "--picture", tmp_path / "demo.png"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    before, after = map(float, re.findall(r"\$(\d+\.\d)", printed))
    assert after < before / 4
    assert (tmp_path / "demo.png").exists()


def reproduce(*arguments):
    command = [sys.executable, EXAMPLES / "paper" / "reproduce.py", "--quick", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_paper_is_reproduced_without_the_body_fat_data(tmp_path):
    run = reproduce("--output", tmp_path)
    assert run.returncode == 0, run.stderr
    assert "Skipping body fat" in run.stderr
    assert (tmp_path / "tables.md").read_text().count("###") == 8
    assert (tmp_path / "air_quality.png").exists()


def test_a_wrong_body_fat_file_is_explained(tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    run = reproduce("--output", tmp_path, "--bodyfat", tmp_path / "other.csv")
    assert run.returncode == 2
    assert "write.csv(TH.data::bodyfat" in run.stderr
