"""What the fits of the inner and the outer skull share."""

from dataclasses import dataclass

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.head._images import Contrasts
from bidsapp.methods.head._shell import Rays
from bidsapp.methods.head._zones import Zones
from bidsapp.volume.grid import Volume

# Even a thin scalp takes this much, so no bone is sought nearer to the air.
THINNEST_SKIN_MM = 2.5
# Below the vault, bone cannot be told from air, so a surface keeps near its usual place: lying
# 4.5 mm off costs as much as a clear edge gains.
BASE_COST_PER_MM2 = 0.05


@dataclass(frozen=True, eq=False)
class Scene:
    """What the skull's surfaces are fitted to. Arrays have one value for each ray.

    `pdw` is 0 in bone and 1 in the brain. It may be made from a T2w and the T1w.
    """

    rays: Rays
    t1w: Contrasts
    pdw: Volume | None
    has_pdw: Mask
    cavity_mm: Array
    scalp_mm: Array
    zones: Zones
