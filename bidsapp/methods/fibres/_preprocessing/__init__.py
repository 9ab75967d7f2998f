"""Step 3: correct motion and eddy currents, with the distortion in one interpolation."""
