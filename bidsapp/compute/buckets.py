"""For other kernels: a priority queue of voxels, with whole-numbered priorities in constant time.

Each bucket is a first-in, first-out list. A voxel may be in the queue only once at a time.
"""

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel


@serial_kernel
def new_queue(buckets: int, voxels: int) -> tuple[Array, Array]:
    """The first and last voxel of each bucket, and the voxel behind each voxel."""
    return np.full((buckets, 2), -1, np.int32), np.empty(voxels, np.int32)


@serial_kernel
def push(ends: Array, behind: Array, bucket: int, voxel: int) -> None:
    if ends[bucket, 0] < 0:
        ends[bucket, 0] = voxel
    else:
        behind[ends[bucket, 1]] = voxel
    ends[bucket, 1], behind[voxel] = voxel, -1


@serial_kernel
def pop(ends: Array, behind: Array, bucket: int) -> int:
    """The bucket's first voxel, or -1 if it is empty."""
    voxel = ends[bucket, 0]
    if voxel >= 0:
        ends[bucket, 0] = behind[voxel]
    return int(voxel)
