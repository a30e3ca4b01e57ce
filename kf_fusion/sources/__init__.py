"""One module for each role. `source` says what such a module declares, and `registry` lists them."""
