# Your own table: set file, coords and response.
file: null
