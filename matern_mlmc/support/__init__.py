"""General tools: the cache, child processes, files and text."""
