import sys

from lazygp_jax.cli.main import main

sys.exit(main())
