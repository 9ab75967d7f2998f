"""ANTs' rigid registration. Runs in the peers' own environment.

Usage: FIXED MOVING RESULT.npz
The result holds the `seconds`, and the `matrix` from fixed to moving RAS millimetres.
"""

import sys
import time

import ants
import numpy as np


def main(fixed: str, moving: str, result: str) -> None:
    images = ants.image_read(fixed), ants.image_read(moving)
    started = time.perf_counter()
    fit = ants.registration(*images, "Rigid")
    seconds = time.perf_counter() - started
    transform = ants.read_transform(fit["fwdtransforms"][0])
    origin, *ends = (
        np.array(transform.apply_to_point(p)) for p in np.vstack([np.zeros(3), 100 * np.eye(3)])
    )
    matrix, flip = np.eye(4), np.diag([-1, -1, 1, 1])
    matrix[:3, :3], matrix[:3, 3] = (np.array(ends) - origin).T / 100, origin
    np.savez(result, seconds=seconds, matrix=flip @ matrix @ flip)


if __name__ == "__main__":
    main(*sys.argv[1:])
