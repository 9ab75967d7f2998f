"""Step 1: check and mend the image, find the brain, and denoise it on the working grid."""
