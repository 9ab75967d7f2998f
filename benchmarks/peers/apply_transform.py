"""Resample an image with ANTs, in the peers' environment. Usage: MOVING FIXED TRANSFORM OUTPUT"""

import sys

import ants

if __name__ == "__main__":
    moving, fixed, transform, output = sys.argv[1:]
    result = ants.apply_transforms(ants.image_read(fixed), ants.image_read(moving), [transform])
    ants.image_write(result, output)
