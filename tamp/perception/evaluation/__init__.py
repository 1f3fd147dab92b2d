"""From boxes to AP, with no torch: matching, ageing, the bootstrap, tables and box files."""
