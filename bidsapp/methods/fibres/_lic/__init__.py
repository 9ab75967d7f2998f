"""Step 6: draw the peaks by A-Glyph line integral convolution."""
