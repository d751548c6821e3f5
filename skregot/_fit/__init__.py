"""What every fit has in common: its parameters, its view of images, and its result."""
