"""Clean diffusion series of tissue whose mean signal varies with the direction."""

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.fibre_measures import degrees_between
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres import FibreResult
from bidsapp.methods.fibres._models.harmonics import spread_directions
from bidsapp.methods.fibres._table.gradients import group_shells
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.fibres import SimulatedSeries
from bidsapp.volume.grid import Grid, Volume

TISSUES = ("crossings", "cord", "muscle", "slab", "layers", "lattice")
ORDERS = ("spiral", "by x", "by azimuth", "shuffled")
# The angles between the bundles in the four quarters of "crossings".
CROSSING_DEGREES = (60, 40, 0, 90)
VOXEL_MM, MARGIN = 2.5, 3
# Axial and radial diffusivity in mm²/s.
_WHITE, _GREY, _MUSCLE, _FLUID = (1.7e-3, 0.3e-3), (0.8e-3,) * 2, (2e-3, 1.3e-3), (3e-3,) * 2


def ordered_directions(bvals: Array, order: str, rng: np.random.Generator) -> Array:
    """Spread each shell's directions evenly, and put them in one of the `ORDERS`."""
    directions = np.zeros((len(bvals), 3))
    shells = group_shells(bvals, directions, 0).shells
    for b in np.unique(shells[shells > 0]):
        x, y, z = (spiral := spread_directions(int((shells == b).sum()))).T
        keys = dict(zip(ORDERS, (z, np.abs(x), np.arctan2(y, x), rng.random(len(x))), strict=True))
        directions[shells == b] = spiral[np.argsort(keys[order])]
    return directions


def resolved_at_40_degrees(fibres: FibreResult) -> float:
    """Measure the share of that quarter of "crossings" with a peak within 8° of each bundle."""
    first = MARGIN + 5 * CROSSING_DEGREES.index(40)
    peaks = fibres.peaks[first : first + 5, MARGIN:-MARGIN, MARGIN:-MARGIN].reshape(-1, 2, 3)
    errors = [
        np.minimum(*(degrees_between(peaks[:, rank], axis[None]) for rank in (0, 1)))
        for axis in Rotation.from_euler("z", [[0], [40]], degrees=True).apply([1.0, 0, 0])
    ]
    return float((peaks[:, 1].any(axis=1) & (np.max(errors, axis=0) <= 8)).mean())


def simulate_tissue(
    tissue: str, bvals: Array, order: str = "spiral", *, snr: float = 35, seed: int = 0
) -> SimulatedSeries:
    """Simulate one of the `TISSUES`. Any `seed` but 0 also turns its fibres at random."""
    rng, bvals = np.random.default_rng(seed), np.asarray(bvals, float)
    directions = ordered_directions(bvals, order, rng)
    felt = Rotation.random(random_state=seed).apply(directions) if seed else directions
    shape = (20, 20, 3 if tissue == "slab" else 8)
    x, y, z = np.indices(shape)

    def signal(diffusivities: tuple[float, float], degrees: Array | float | None = None) -> Array:
        """Of fibres at an angle in the axial plane, or else along z."""
        angle = np.radians(np.broadcast_to(0 if degrees is None else degrees, shape))[..., None]
        along = np.cos(angle) * felt[:, 0] + np.sin(angle) * felt[:, 1]
        along = along if degrees is not None else 0 * along + felt[:, 2]
        axial, radial = diffusivities
        return np.asarray(np.exp(-bvals * (radial + (axial - radial) * along**2)))

    radius = np.hypot(x - 9.5, y - 9.5)[..., None]
    match tissue:
        case "crossings":
            clean = (signal(_WHITE, 0) + signal(_WHITE, np.take(CROSSING_DEGREES, x // 5))) / 2
        case "cord":
            white = np.where(radius < 3, signal(_GREY), signal(_WHITE))
            clean = np.where(radius < 9, white, 2.5 * signal(_FLUID))
        case "muscle":
            clean = signal(_MUSCLE, x)
        case "slab":
            clean = np.where(radius < 5 + 2 * z[..., None], signal(_WHITE, 3 * y), signal(_GREY))
        case "layers":
            clean = signal(_WHITE, 50 * z)
        case _:
            clean = (signal(_WHITE, 0) + signal(_WHITE, 90) + signal(_WHITE)) / 3
    clean = 1000 * clean * (1 + 0.15 * np.sin(x / 4) * np.cos(y / 5))[..., None]
    margins = [(MARGIN,) * 2] * 2 + [(MARGIN * (tissue != "slab"),) * 2, (0, 0)]
    noisy = add_rician_noise(np.pad(clean, margins), 1000 / snr, rng)
    grid = Grid(noisy.shape[:3], np.diag([VOXEL_MM] * 3 + [1.0]))
    return SimulatedSeries(Volume(noisy, grid), bvals, directions, np.zeros(0))
