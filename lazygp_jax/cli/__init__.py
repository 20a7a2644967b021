"""The `lazygp` command. docs/cli.md is its reference."""
