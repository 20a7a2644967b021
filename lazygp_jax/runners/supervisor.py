"""Jobs that an earlier release left in a cluster's queue start this file by its path."""

import os
import runpy

if __name__ == "__main__":
    runpy.run_path(os.path.join(os.path.dirname(__file__), "jobs", "supervisor.py"), None, __name__)
