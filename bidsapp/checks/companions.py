"""The limits by which every stage tells whether a second image shows the T1w's head."""

# A head's own image reaches over 2.2, and another head's under 1.5.
LEAST_SHARPNESS = 1.8
# A symmetric head has 1. Real pairs had 0.3 to 0.5, and 1.9 to 3.5 when one was mirrored.
MIRRORED_RATIO = 1.15
