"""The average head's landmarks for EEG, as MNE-Python has them for fsaverage."""

# By the names that BIDS uses: the nasion, the preauricular points and the inion
LANDMARKS_MNI305_MM = {
    "NAS": (1.5, 85.1, -34.8),
    "LPA": (-80.6, -29.1, -41.3),
    "RPA": (84.4, -28.5, -41.3),
    "INI": (3.5, -117.4, -39.9),
}
# In the order of MNE-Python's files
FIDUCIALS = ("LPA", "NAS", "RPA")
