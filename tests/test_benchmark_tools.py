import sys

import numpy as np
import pytest

from benchmarks.running import run_timed


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory in other units")
def test_the_peak_is_the_command_s_and_not_the_benchmark_s():
    ballast = np.ones(300_000_000, np.uint8)
    cost = run_timed([sys.executable, "-c", "b'x' * 100_000_000"])
    assert 0.1 < cost.peak_gb < 0.2 < ballast.nbytes / 1e9


def test_a_failed_command_gives_no_figure():
    with pytest.raises(RuntimeError, match="failed"):
        run_timed([sys.executable, "-c", "raise SystemExit(3)"])
