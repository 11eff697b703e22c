"""The flags for long fits."""

from pathlib import Path

from typer.testing import CliRunner

import pdode_pyro as pdode
from pdode_pyro.cli.app import app

PROBLEM = Path(__file__).resolve().parents[2] / "models" / "crossing"


def fit(out, *flags):
    arguments = ["fit", str(PROBLEM), "--out", str(out), "--method", "deterministic", *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_checkpoint_stays_until_the_result_is_saved(tmp_path, monkeypatch):
    def fail(*_):
        raise pdode.InputError("The disk is full.")

    out = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(pdode.Estimate, "save", fail)
        assert "iteration" in fit(out).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.checkpoint"]
    assert "seed was 0 and is now 3" in fit(out, "--resume", "--seed", "3").stderr
    resumed = fit(out, "--resume")
    assert resumed.exit_code == 0
    assert ", iteration" not in resumed.stderr
    assert list(tmp_path.iterdir()) == [out]


def test_the_scheduler_flag_reaches_the_fit(tmp_path):
    result = fit(tmp_path / "out", "--scheduler", "")
    assert result.exit_code == 1
    assert "The address of the scheduler is empty" in result.stderr
    assert not list(tmp_path.iterdir())
