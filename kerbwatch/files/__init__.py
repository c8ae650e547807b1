"""Reading the files of users, and writing our own. `reader.read` is the way in."""
