"""The remedies that several tables share."""

CONVERT = "Convert the scan again from the scanner's files"
CONVERT_BOTH = "Convert both images again: either may be the mirrored one"
FULL_RANGE = "Convert or export the scan again with its full range"
SAME_VOXELS = "Use a finer scan, or compare only scans of the same voxel size"
CONFIRM_SIDES = "Convert the scan again, or confirm left and right by a marker or a known lesion"
