"""ducc0's spherical harmonic analysis. Runs in the peers' own environment.

Usage: SAMPLES.npy COEFFICIENTS.npy
"""

import sys

import ducc0
import numpy as np


def main(source: str, target: str) -> None:
    samples = np.load(source)
    bandwidth = len(samples) // 2
    packed = ducc0.sht.analysis_2d(map=samples[None], spin=0, lmax=bandwidth - 1, geometry="F1")
    by_order = np.zeros((bandwidth, bandwidth), complex)
    by_order[np.triu_indices(bandwidth)] = packed[0]
    np.save(target, by_order.T)


if __name__ == "__main__":
    main(*sys.argv[1:])
