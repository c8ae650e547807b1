"""What the formats share: cells, headings, dates, units and marks for missing values."""
