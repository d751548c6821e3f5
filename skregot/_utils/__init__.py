"""Internal: compiling, threads, caches, checks and safe writes, for every layer."""
