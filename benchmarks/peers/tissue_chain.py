"""The peers' tissue chain: CAT's SANLM, ANTs' N4, CAT's AMAP and ANTs' SyN.

Runs in the peers' own environment. Usage: T1W MASK OUTPUT_DIR [TEMPLATE ATLAS]
Writes dseg.nii.gz (1 GM, 2 WM, 3 CSF), with a template regions.nii.gz, and seconds.json.
"""

import json
import sys
import time
from pathlib import Path

import ants
import cat_surf
import numpy as np


def main(t1w: str, mask_path: str, output: str, template: str = "", atlas: str = "") -> None:
    image, mask, folder = ants.image_read(t1w), ants.image_read(mask_path), Path(output)
    inside = mask.numpy() > 0
    marks = [time.perf_counter()]

    denoised = image.new_image_like(cat_surf.vol_sanlm(np.asfortranarray(image.numpy())))
    marks.append(time.perf_counter())
    corrected = ants.n4_bias_field_correction(denoised, mask)
    marks.append(time.perf_counter())
    brain = corrected.numpy() * inside
    values = brain[inside]
    centres = np.quantile(values, (0.1, 0.5, 0.9))
    for _ in range(15):
        classes = np.digitize(values, (centres[1:] + centres[:-1]) / 2)
        centres = np.bincount(classes, values) / np.bincount(classes)
    start = np.zeros(brain.shape, np.uint8)
    start[inside] = classes + 1
    _, mixed, means = cat_surf.vol_amap(brain, start, voxelsize=np.array(image.spacing), sub=32)
    marks.append(time.perf_counter())
    if template:
        fit = ants.registration(image.new_image_like(brain), ants.image_read(template), "SyN")
        marks.append(time.perf_counter())
        regions = ants.apply_transforms(
            image, ants.image_read(atlas), fit["fwdtransforms"], interpolator="genericLabel"
        )
        ants.image_write(regions, str(folder / "regions.nii.gz"))

    # Of AMAP's five classes, the two mixed ones go to the nearer pure one.
    nearer = np.digitize(brain, (means[0:4:2] + means[2::2]) / 2)
    pure = np.where(mixed % 2 == 1, mixed // 2, nearer)
    dseg = np.array([3, 1, 2], np.float32)[pure] * inside
    ants.image_write(image.new_image_like(dseg), str(folder / "dseg.nii.gz"))
    steps = zip(("sanlm", "n4", "amap", "syn"), np.diff(marks).tolist(), strict=False)
    (folder / "seconds.json").write_text(json.dumps(dict(steps)))


if __name__ == "__main__":
    main(*sys.argv[1:])
