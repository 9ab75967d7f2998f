"""What a released manual shows keeps working.

manual-<release>.txt is that release's page on Python and its table of options. Add one for each
release, and change none.
"""

import re
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile

from bidsapp.atlas import aseg
from bidsapp.cli._arguments import make_parser
from bidsapp.dataset.writing.simulated import series_files, write_simulated_dataset
from bidsapp.phantoms.fibres import simulate_tracts
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section
from bidsapp.volume.rescale import coarsen

MANUALS = [path.read_text() for path in sorted(Path(__file__).parent.glob("manual-*.txt"))]


def public_names(manual):
    rows = re.findall(r"^\| `(bidsapp\.[\w.]+)` \| (.*)", manual, re.MULTILINE)
    return {module: set(re.findall(r"`(\w+)", names)) for module, names in rows}


def run_example(entry):
    """Run each distinct example that calls this function, and yield its variables."""
    blocks = (x for manual in MANUALS for x in re.findall(r"(?s)```python\n(.*?)```", manual))
    examples = {block for block in blocks if f"{entry}(" in block}
    assert examples
    for example in examples:
        variables = {"nib": nib}
        exec(example, variables)
        yield variables


@pytest.mark.parametrize("manual", MANUALS, ids=range(len(MANUALS)))
def test_every_name_and_flag_is_still_there(manual):
    names, flags = public_names(manual), set(re.findall(r"`(--?[a-z][\w-]*)", manual))
    assert min(len(names), len(flags)) >= 9
    for module, listed in names.items():
        assert listed <= set(vars(import_module(module)))
    assert flags - {"--derivatives"} <= set(make_parser()._option_string_actions)


def test_the_example_for_a_t1w(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t1w = coarsen(head.t1w, 2)
    nib.save(nib.Nifti1Image(t1w.data, t1w.grid.voxel_to_world), "T1w.nii.gz")
    brain_ml = (aseg.typical_brightness(head.labels) > 1.5).sum() * head.t1w.grid.voxel_ml
    for shown in run_example("segment_tissue"):
        tissue = shown["tissue"]
        assert tissue.gm_ml + tissue.wm_ml == pytest.approx(brain_ml, rel=0.05)
        assert shown["modulated_gm"].sum() / 1000 == pytest.approx(tissue.gm_ml, rel=0.02)
        assert 1.5 < shown["left"].regions["precentral"]["thickness_mm"] < 4.5


def test_the_example_for_a_diffusion_series(head, tmp_path, monkeypatch):
    write_simulated_dataset(tmp_path, series_files("dwi", simulate_tracts(head, count=12)))
    monkeypatch.chdir(tmp_path)
    for shown in run_example("model_fibres"):
        assert shown["fibres"].gradients_plausible
        assert np.ptp(shown["rgb"]) > 0


def test_the_example_for_a_micrograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    section = simulate_section(600, has_dust=False, core_um=0)
    tifffile.imwrite("section.tif", section.image)
    length_um = section.length_um * 0.4 / PIXEL_UM  # The example says 0.4 µm.
    for shown in run_example("trace_axons"):
        assert shown["axons"].traces.length_um == pytest.approx(length_um, rel=0.1)
