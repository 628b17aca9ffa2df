"""Loaded into a lab's agents through PYTHONPATH, so that a test can strike at an exact point.

The test gives orders by files in the node's directory, which is the agent's working directory.
"""

import sys

if sys.orig_argv[1:4] == ["-P", "-m", "agent"] and "--config" in sys.orig_argv:
    import death_points
    import move_phases
    import snapshot_steps

    death_points.install()
    move_phases.install()
    snapshot_steps.install()
