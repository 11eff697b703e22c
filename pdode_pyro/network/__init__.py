"""The problem as data: links, zones, routes, the time grid and the counts."""
