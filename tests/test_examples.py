"""The notebooks and scripts run, in their quick settings."""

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


@pytest.mark.parametrize("name", ["getting_started", "outliers", "curves", "group_effects"])
@pytest.mark.filterwarnings("ignore::pymc_cpp.CPPWarning")
def test_notebook(name, monkeypatch):
    monkeypatch.setenv("PYMC_CPP_QUICK", "1")
    path = EXAMPLES / f"{name}.py"
    assert jupytext.read(path).cells[0].cell_type == "markdown"
    variables = runpy.run_path(str(path))
    plt.close("all")
    result = variables["robust" if name == "outliers" else "result"]
    assert pymc_cpp.summary(result).converged.all()
    assert result["cpp_diagnostics"]["outlier"].any()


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
