"""Parsers for the values that users write in Docker's syntax. They know nothing of the command line.

Each raises an `InvalidInput` that says what to write instead. The caller adds where the text came from.
"""
