import subprocess
import sys

import pytest

from bidsapp import __version__
from bidsapp.cli import main


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("", 64, "give BIDS_DIR"),
        ("RAW OUT participant --frobnicate", 64, "unrecognized arguments"),
        ("RAW OUT participant --nprocs 0", 64, "whole number from 1"),
        ("RAW OUT participant --mem lots", 64, "such as 4000 or 4G"),
        ("RAW OUT participant --stages magic", 64, "invalid choice"),
        ("RAW OUT participant --demo OUT", 64, "--demo takes the place"),
        ("RAW OUT session", 17, "Unknown analysis level 'session'"),
        ("OUT OUT participant", 66, "not a readable folder"),
        ("TMP OUT participant", 16, "--skip-bids-validation"),
        ("TMP OUT participant --skip_bids_validation", 18, "image matched"),
        ("RAW OUT participant --n_cpus 64 --mem_gb 8 --session-id 1", 18, "image matched"),
        ("RAW OUT subject -m dwi", 18, "No dwi image matched"),
        ("RAW OUT participant -m dwi --stages cortex", 64, "None of these --stages"),
        ("RAW OUT participant --invocation OUT", 19, "takes the place of all other"),
        ("RAW OUT dataset", 18, "Run the participant level first"),
        ("RAW OUT group", 18, "Run the participant level first"),
        ("RAW RAW participant", 73, "would mix results"),
        ("RAW UNDER_FILE participant", 73, "could not be written"),
    ],
)
def test_exit_codes(make_dataset, tmp_path, capsys, arguments, code, message):
    raw = make_dataset({"README": b""})
    paths = {"RAW": raw, "OUT": tmp_path / "out", "TMP": tmp_path, "UNDER_FILE": raw / "README/out"}
    assert main([str(paths.get(word, word)) for word in arguments.split()]) == code
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("cleanup = 1", "Put parameters under [tissue]"),
        ("[tissue]\nclean = 1", "no parameter 'clean'"),
        ("[tissue]\ncleanup = 3", "cleanup must be a number from 0 to 1"),
        ("[tissue]\ncleanup = 0,5", "not valid TOML"),
    ],
)
def test_bad_config_stops_before_anything_is_written(make_dataset, tmp_path, capsys, toml, message):
    (tmp_path / "config.toml").write_text(toml, encoding="utf-8-sig")
    arguments = [
        make_dataset({}),
        tmp_path / "out",
        "participant",
        "--config",
        tmp_path / "config.toml",
    ]
    assert main(list(map(str, arguments))) == 64
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_version(capsys):
    assert main(["--version"]) == 0
    assert __version__ in capsys.readouterr().out


def test_help_loads_no_numerical_library():
    script = (
        "import sys, bidsapp.cli; bidsapp.cli.main(['--help']); sys.exit('numpy' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).returncode
        == 0
    )
