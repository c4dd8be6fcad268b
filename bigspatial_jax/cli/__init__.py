"""The `bigspatial` command: parse, call the library, print."""
