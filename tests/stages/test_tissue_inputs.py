"""What is wrong with a T1w's file reaches the user. One small head has all the faults at once."""

import json
import re

import nibabel as nib
import numpy as np
import pytest

from benchmarks.running import derivative
from bidsapp.cli import main
from bidsapp.errors import ExitCode

NAME = "sub-01/anat/sub-01_T1w"


def with_stretched_sform(data, affine):
    image = nib.Nifti1Image(data, None)
    image.header.set_qform(affine, 1)
    image.header.set_sform(affine @ np.diag([1, 1, 1.05, 1]), 1)
    return image


def run(root, output, *more):
    options = ["--stages", "tissue", "--nprocs", "1", *more]
    return main([str(root), str(output), "participant", *options])


def test_each_fault_is_a_warning_with_its_true_share(head, make_dataset, tmp_path):
    data, labels, inside = (
        array[::2, ::2, ::2] for array in (head.t1w.data, head.labels, head.intracranial)
    )
    data = data.clip(230, 1030).astype(np.float32)
    data[np.random.default_rng(0).random(data.shape) < 0.02] = np.nan
    image = with_stretched_sform(data, head.t1w.grid.voxel_to_world * [2, 2, 2, 1])
    root = make_dataset(
        {f"{NAME}.nii": image, "T1w.json": b'{"ContrastBolusIngredient": "GADOLINIUM"}'}
    )

    # Neither a FLAIR that was never fetched nor an ignored T2w may stop the T1w.
    (root / "sub-01/anat/sub-01_FLAIR.nii").symlink_to("absent")
    (root / "sub-01/anat/sub-01_T2w.nii").write_bytes(b"")

    assert run(root, tmp_path / "out", "--ignore", "t2w") == ExitCode.SUCCESS

    metrics = derivative(tmp_path / "out", "sub-01", "desc-tissue_metrics.json")
    stored = json.loads(metrics.read_text())
    codes, warnings = set(stored["warning_codes"]), " ".join(stored["warnings"])
    assert {"voxel_size_conflict", "contrast_agent", "flair_unreadable"} <= codes
    assert not any("t2w" in code for code in codes)
    # Clipping at either end has one code.
    assert "clipped from below" in warnings
    (clipped,) = re.findall(r"(\d+)% of the brain[^.]* highest value", warnings)
    assert float(clipped) == pytest.approx(100 * (data[labels > 0] == 1030).mean(), abs=2)
    (missing,) = re.findall(r"([\d.]+)% of the brain's voxels hold no finite", warnings)
    assert float(missing) == pytest.approx(100 * np.isnan(data[inside]).mean(), abs=0.3)


def test_a_refusal_names_what_is_wrong_with_the_file(make_dataset, tmp_path, capsys):
    root = make_dataset({f"{NAME}.nii": with_stretched_sform(np.ones((9, 9, 9)), np.eye(4))})
    assert run(root, tmp_path / "out") == ExitCode.BAD_DATA
    assert re.search("disagrees about the voxel size.*covers 9 x 9 x 9", capsys.readouterr().err)
