"""Compose files: from the text that users wrote to a stack that runs.

`project` reads the files into one tree in the long form, and `stack_request` turns that into what the agent
takes. Neither needs an agent. `deployment`, `waiting` and `attached` talk to one.
"""
