"""Real processes that compile into one cache, and load from it."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite.binding import get_host_cpu_features

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
KERNELS = """
import numpy as np
from bidsapp.compute.arrays import serial_kernel
from callee import OFFSET, scaled

@serial_kernel
def doubled(value):
    return 2 * value

@serial_kernel
def caller(value):
    return scaled(value) + OFFSET

@serial_kernel
def ordered(values):
    return np.sort(values)

@serial_kernel
def order(values):
    return np.argsort(values)
"""
CALLEE = """
from bidsapp.compute.arrays import serial_kernel
OFFSET = {offset}

@serial_kernel
def scaled(value):
    return {factor} * value
"""
# Each waits until the other has written too, before it renames a file: the worst order for a cache
# that reads an index, picks a free number and writes the index back.
IN_STEP = """
import os, sys, time
from pathlib import Path
from kernels import doubled

me, other, value = sys.argv[1:]
replace = os.replace

def replace_in_step(source, target):
    kind = Path(target).suffix
    Path(me + kind).touch()
    # One writes its index last, and the other its code.
    is_last = (me == "whole") == (kind == ".nbi")
    awaited = Path(other + kind + ".done" * is_last)
    deadline = time.monotonic() + 120
    while not awaited.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    replace(source, target)
    Path(me + kind + ".done").touch()

os.replace = replace_in_step
Path.replace = lambda source, target: replace_in_step(source, target)
doubled(eval(value))
"""
BOTH_TYPES = """
from kernels import doubled
print(doubled(3), doubled(1.25), doubled.stats.cache_hits.total())
"""
CALLER = "from kernels import caller; print(caller(1), caller.stats.cache_hits.total())"
OUR_KERNELS = """
import hashlib
import numpy as np
from bidsapp.methods.cortex import _projection, measure_thickness
from bidsapp.registration import deformation

radius = np.linalg.norm(np.indices((31, 31, 31)) - 15.2, axis=0)
label = 1 + np.clip(9 - radius, 0, 1) + np.clip(11.5 - radius, 0, 1)
field = np.random.default_rng(0).normal(size=(3, 9, 9, 40))
results = (
    measure_thickness(label, np.eye(4)).position,
    deformation.jacobian_determinant(field, np.full(3, 1.5)),
)
kernels = (_projection._link, deformation._jacobian)
print(sum(kernel.stats.cache_hits.total() for kernel in kernels))
print(*(hashlib.sha256(result.tobytes()).hexdigest() for result in results))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "callee.py").write_text(CALLEE.format(factor=10, offset=1))

    def run(script, *arguments, **variables):
        inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script, *arguments],
            cwd=tmp_path,
            env=inherited | {"PYTHONPATH": str(ROOT)} | variables,
            stdout=subprocess.PIPE,
            text=True,
        )

    return run


def printed(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return output.split()


@pytest.mark.parametrize("variables", [{}, {"NUMBA_CACHE_DIR": "work"}], ids=["code", "work"])
def test_two_first_runs_both_leave_their_variant(start, tmp_path, variables):
    runs = [("whole", "real", "3"), ("real", "whole", "1.25")]
    for process in [start(IN_STEP, *arguments, **variables) for arguments in runs]:
        printed(process)
    assert printed(start(BOTH_TYPES, **variables)) == ["6", "2.5", "2"]
    folder = tmp_path / variables.get("NUMBA_CACHE_DIR", "__pycache__")
    assert [path.suffix for path in folder.rglob("kernels.*")] == [".nbc", ".nbc"]


def test_unlike_processors_share_a_folder_but_no_code(start, tmp_path):
    for hits in ("0", "2"):
        runs = [start(BOTH_TYPES), start(BOTH_TYPES, NUMBA_CPU_NAME="generic")]
        assert [printed(run) for run in runs] == [["6", "2.5", hits]] * 2
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 4


def test_kernels_from_two_processes_do_not_share_a_symbol(start):
    # Three functions earlier, the inside of argsort would get the number that sort's has.
    earlier = "import numba; [numba.njit(lambda: 1)() for _ in range(3)]"
    scripts = ("ordered(np.ones(1))", f"{earlier}; order(np.ones(1))")
    for process in [start(f"from kernels import *; {script}") for script in scripts]:
        printed(process)
    both = "from kernels import *; x = np.array([3.0, 1.0]); print(*ordered(x), *order(x))"
    assert printed(start(both)) == ["1.0", "3.0", "1", "0"]


def test_a_change_in_another_file_compiles_the_caller_again(start, tmp_path):
    assert printed(start(CALLER)) == ["11", "0"]
    assert printed(start(CALLER)) == ["11", "1"]
    (tmp_path / "callee.py").write_text(CALLEE.format(factor=20, offset=1))
    assert printed(start(CALLER)) == ["21", "0"]
    assert printed(start(f"import callee; callee.OFFSET = 2; {CALLER}")) == ["22", "0"]


def test_other_options_compile_again(start):
    printed(start(BOTH_TYPES))
    change = "from bidsapp.compute import arrays; arrays._OPTIONS['boundscheck'] = True"
    assert printed(start(change + BOTH_TYPES)) == ["6", "2.5", "0"]


def test_a_damaged_or_unwritable_file_is_compiled_again(start, tmp_path):
    printed(start(BOTH_TYPES))
    cut, blocked = tmp_path.glob("__pycache__/*.nbc")
    cut.write_bytes(cut.read_bytes()[:-100])
    blocked.unlink()
    blocked.mkdir()
    assert printed(start(BOTH_TYPES)) == ["6", "2.5", "0"]
    assert printed(start(BOTH_TYPES)) == ["6", "2.5", "1"]
    assert not list(tmp_path.glob("__pycache__/*.tmp"))


def test_a_run_that_compiles_and_one_that_loads_give_the_same_bits(start):
    # A callee, and the body of a parallel loop, are optimised alone and again inside their caller.
    # A run that compiles calls the first copy, and one that loads the second. With fast-math they
    # round differently on some processors, of which this is one.
    variables = {"NUMBA_CACHE_DIR": "work"}
    if platform.machine() == "x86_64" and all(map(get_host_cpu_features().get, ("avx2", "fma"))):
        variables |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    cold, warm = (printed(start(OUR_KERNELS, **variables)) for _ in range(2))
    assert (cold[0], warm[0]) == ("0", "2")
    assert cold[1:] == warm[1:]
