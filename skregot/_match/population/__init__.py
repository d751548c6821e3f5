"""The fitter of ``match="population"``, and the estimate of a camera on which it rests."""
