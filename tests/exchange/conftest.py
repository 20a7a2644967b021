from tests.support.shell import lazygp  # noqa: F401
