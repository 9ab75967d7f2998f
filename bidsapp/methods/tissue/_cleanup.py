"""Remove the meninges and vessels that the classification took for tissue."""

import numpy as np

from bidsapp.methods.tissue._compartments import atlas_borders
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.morphology import components, dilate, grow_one_voxel, largest_component, opening

# Dura lies at the skull, between the hemispheres and on the cerebellum, and nowhere else.
_SKULL_ZONE_MM = 5.0
_FOLD_ZONE_MM = 3.0
_LARGEST_VESSEL_ML = 0.2
# On the tissue scale: inflowing blood, several times the noise above WM.
_ARTERY_BRIGHTNESS = 3.8


def clean_up(label: Array, scaled: Array, tissue: Mask, priors: Priors, strength: float) -> Array:
    """Turn into CSF what lies outside the extracted `tissue`, or is too thin to be cortex."""
    spacing_mm = priors.spacing_mm
    solid = tissue & (label > 1.5)
    if strength > 0:
        zone = (priors.depth_mm < _SKULL_ZONE_MM) | atlas_borders(priors, _FOLD_ZONE_MM)
        # Thin sheets of WM, such as the septum and the fornix, are no dura.
        zone &= ~priors.mixed_tissue & (priors.wm < 0.3)
        thick = opening(solid, 0.6 + 1.8 * strength, spacing_mm)
        thick |= gaussian(solid, 1.0, spacing_mm) > 0.5 + 0.2 * strength
        # Cortex covers all WM, so what is that bright on the brain's surface is dura or marrow.
        bare = dilate(~solid, 2.0, spacing_mm) & (priors.depth_mm < 2.5) & (priors.wm < 0.1)
        dura = zone & (~thick | (bare & (label > 2.5)))
        solid = largest_component(solid & ~dura & ~_vessels(label, scaled, solid, priors))
    # The voxels beside the tissue keep their share of it, unless they are dura themselves.
    beside = np.where(label > 1.5, np.float32(1.3), label)
    rim = grow_one_voxel(solid)
    return np.where(solid, label, np.where(rim, beside, np.minimum(label, 1)))


def _vessels(label: Array, scaled: Array, solid: Mask, priors: Priors) -> Mask:
    """Where no WM is expected: what outshines WM, and small WM-bright islands against CSF."""
    numbers, sizes = components(solid & (label > 2.5))
    exposed = np.bincount(numbers[grow_one_voxel(~solid)], minlength=sizes.size)
    small = sizes * priors.sampler.target.voxel_ml < _LARGEST_VESSEL_ML
    is_vessel = small & (exposed > 0.3 * sizes) & (sizes > 0)
    arteries = dilate(scaled > _ARTERY_BRIGHTNESS, 1.5, priors.spacing_mm) & (label > 2.3)
    return np.asarray((is_vessel[numbers] | arteries) & (priors.wm < 0.3) & ~priors.mixed_tissue)
