"""Ventricles in a block of WM, where the truth is drawn."""

from types import SimpleNamespace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._structures.ventricles import (
    find_ventricles,
    join_pockets,
    label_linings,
)
from bidsapp.volume.morphology import dilate

MM = np.ones(3)


def priors_of(labels):
    return SimpleNamespace(
        labels=labels,
        spacing_mm=MM,
        near=lambda numbers, mm: dilate(np.isin(labels, numbers), mm, MM),
    )


def test_a_horn_that_reaches_into_the_atlas_cortex_stays_ventricle_and_a_sulcus_does_not():
    label = np.full((40, 60, 24), 3, np.float32)
    label[8:13, 5:50, 10:15] = 1
    label[24:33, 20:], label[27:30, 23:] = 2, 1
    atlas = np.full(label.shape, aseg.CEREBRAL_WM.left, np.int16)
    atlas[8:13, 5:20, 10:15], atlas[:, 30:] = aseg.LATERAL_VENTRICLE.left, aseg.CORTEX.left
    fluid = find_ventricles(label, priors_of(atlas))
    assert (fluid[8:13, 5:50, 10:15] == aseg.LATERAL_VENTRICLE.left).all()
    assert (fluid[27:30, 23:] == aseg.CSF).all()


def test_a_closed_pocket_joins_its_ventricle_and_a_cistern_does_not():
    fluid = np.zeros((40, 20, 20), np.int16)
    fluid[:15], fluid[15:25, 5:15, 5:15] = aseg.CSF, aseg.LATERAL_VENTRICLE.right
    fluid[25:30, 5:12, 5:12] = fluid[33:37, 5:12, 5:12] = aseg.CSF
    expected = fluid.copy()
    expected[25:30, 5:12, 5:12] = aseg.LATERAL_VENTRICLE.right
    assert (join_pockets(fluid, MM) == expected).all()


def test_a_wall_voxel_goes_to_what_fills_most_of_it():
    image = np.full((30, 20, 20), 3, np.float32)
    image[9], image[10:16], image[16] = 1.8, 1, 2.2
    regions = np.select([image == 1, image == 3], [4, 2], aseg.CORTEX.left).astype(np.int16)
    label_linings(regions, image, 2.0, priors_of(np.full(image.shape, 2, np.int16)))
    assert regions[8:18, 10, 10].tolist() == [2, *[4] * 7, 2, 2]
