"""What to expect where, by the place in MNI space."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array


@dataclass(frozen=True, eq=False)
class Zones:
    """Each fades from 1 to 0 at its border.

    `vault` lies above a plane from the brows to below the occipital pole. The temporal and neck
    muscles leave `bare` uncovered, and the sagittal `sinus` runs under its midline.
    """

    vault: Array
    bare: Array
    sinus: Array


def find_zones(in_template_mm: Array) -> Zones:
    x, y, z = in_template_mm.T
    height_mm = z + 12 - 0.2 * y
    crown = (height_mm - 50) / 20
    between_temples = np.minimum((55 - np.abs(x)) / 15, (height_mm - 10) / 15)
    vault = np.clip(0.5 + height_mm / 20, 0, 1)
    # The sinus widens from nothing at the forehead.
    sinus = np.clip((12 - np.abs(x)) / 8, 0, 1) * np.clip((60 - y) / 60, 0, 1) * vault
    return Zones(vault, np.clip(np.maximum(crown, between_temples), 0, 1), sinus)
