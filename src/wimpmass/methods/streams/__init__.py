"""The streams method: any halo as a sum of cold streams, with a test calibrated by toys."""
