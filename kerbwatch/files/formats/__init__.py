"""The file formats that can be read, one module each. `reader.FORMATS` lists the special ones."""
