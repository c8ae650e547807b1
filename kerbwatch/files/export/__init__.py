"""The file formats that can be written."""
