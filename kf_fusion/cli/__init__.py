"""The `kf_fusion` command: one module for each subcommand, imported only when it runs."""
