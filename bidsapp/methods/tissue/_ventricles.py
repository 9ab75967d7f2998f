"""Tell the ventricles from the CSF around the brain."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array
from bidsapp.volume.filters import gaussian
from bidsapp.volume.growing import grow_regions


def find_ventricles(label: Array, priors: Priors) -> Array:
    """Label each CSF voxel as one of the four ventricles or as other CSF.

    Fronts from the atlas's ventricles and from its sulci and cisterns are slow in narrow
    passages and meet there, so ventricles may be far wider than the atlas's.
    """
    csf = (label > 0) & (label < 1.5)
    atlas = priors.labels
    outer = aseg.is_in(atlas, (0, aseg.CSF, *aseg.CORTEX, *aseg.CEREBELLAR_CORTEX))
    seeds = np.where(csf & aseg.is_in(atlas, aseg.VENTRICLES), atlas, 0)
    seeds[csf & outer & ~priors.near((*aseg.VENTRICLES, *aseg.CHOROID_PLEXUS), 2.0)] = aseg.CSF
    width = gaussian(np.clip(2 - label, 0, 1), 1.0, priors.spacing_mm)
    grown = grow_regions(seeds, csf, priors.spacing_mm, 1 / (width**3 + 0.02))
    grown[csf & (grown == 0)] = aseg.CSF
    return grown
