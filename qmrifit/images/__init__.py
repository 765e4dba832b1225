"""Reading images, and everything that is done to them in space: masks, resampling, smoothing."""
