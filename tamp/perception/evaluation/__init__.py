"""From boxes to AP, with no torch: matching, ageing, tracking, the bootstrap, tables, box files."""
