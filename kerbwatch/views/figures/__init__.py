"""Figures for plotly.js. A function returns None where there is no data for its figure."""
