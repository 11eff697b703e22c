import subprocess
import sys
from pathlib import Path

import pandas as pd

CORRIDOR = Path(__file__).parents[2] / "models" / "corridor"


def test_a_network_without_counts_gets_its_first_counter(run, road):
    result = run("check", road, "--out", road / "out")
    assert result.exit_code == 0
    assert "no counts.csv" in result.stdout
    assert pd.read_csv(road / "out" / "new_counters.csv")["link_id"].tolist() == ["first"]


def test_long_lists_are_cut_on_screen_and_whole_on_disk(run, tmp_path):
    """A counter on the last off-ramp sees the four origins above it, and none of the other nine pairs."""
    counts = pd.read_csv(CORRIDOR / "counts.csv")
    counts[counts["link_id"] == "off-F"].to_csv(tmp_path / "few.csv", index=False)
    result = run("check", CORRIDOR, "--counts", tmp_path / "few.csv", "--out", tmp_path / "out", "--days", "mon")
    unseen, alike = (pd.read_csv(tmp_path / "out" / name) for name in ("unseen.csv", "alike.csv"))
    assert len(unseen) + len(alike) == 13 and alike["d_zone_id"].nunique() == 1
    assert f"No counter sees {len(unseen)} pairs" in result.stdout and f"and {len(unseen) - 8} more" in result.stdout
    assert "4 days of counts on 1 link" in result.stdout and "rank deficiency is 12" in result.stdout


def test_bad_input_is_one_message_and_nothing_is_written(run, road):
    (road / "counts.csv").write_text("link_id,timestamp,count\nfirst,2026-01-05 08:00,5\nfrist,2026-01-05 08:10,5\n")
    result = run("check", road, "--out", road / "out")
    assert result.exit_code == 1
    assert 'Did you mean "first"?' in result.stderr
    assert not (road / "out").exists()


def test_check_does_not_import_torch(road):
    script = "import sys; from pdode_pyro.cli.app import app; app(standalone_mode=False); print('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, "check", road], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("False\n")


def test_a_tntp_file_is_checked_without_counts(run, shared_data):
    result = run("check", shared_data / "formats" / "tntp" / "SiouxFalls_net.tntp")
    assert result.exit_code == 0
    assert "24 nodes, 76 links, 24 zones, and 552 OD pairs" in result.stdout
