"""Private: images on grids. Resampling, filters, distances and morphology."""
