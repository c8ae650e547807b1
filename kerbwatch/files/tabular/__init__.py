"""What the formats share: cells, headings, dates, units and codes for missing values."""
