"""The fit for match="range": the same kinds of thing, in any proportions."""
