"""Internal: from pictures to palettes, plans and maps, for the estimators and the file jobs."""
