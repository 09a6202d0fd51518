"""Study files: one or many fits, described in TOML and run unattended."""
