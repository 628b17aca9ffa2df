"""The patterns of COPY and of .dockerignore, which are those of Go's filepath.Match."""

import re

from swarm.errors import InvalidInput

_PIECE = re.compile(r"\*+|\?|\[\^?(?:\\.|[^\]\\])+\]|\\.|[^\[\\]", re.DOTALL)


def has_wildcards(pattern: str) -> bool:
    return any(character in pattern for character in "*?[")


def _set_member(match: re.Match[str]) -> str:
    return "-" if match[0] == "-" else re.escape(match[0][-1])


def _translate(piece: str) -> str:
    if piece == "?":
        return "."
    if piece.startswith("["):
        negation, members = ("^", piece[2:-1]) if piece[1] == "^" else ("", piece[1:-1])
        return "[" + negation + re.sub(r"(?s)\\?.", _set_member, members) + "]"
    return re.escape(piece[-1])


def name_pattern(pattern: str) -> re.Pattern[str]:
    """For `fullmatch` on one name in a path."""
    pieces = _PIECE.findall(pattern)
    runs = [""]
    for piece in pieces:
        if piece.startswith("*"):
            runs.append("")
        else:
            runs[-1] += _translate(piece)
    # The first fit of a run between two stars is as good as any, so no time goes into trying others.
    expression = runs[0] + "".join(f"(?>.*?{run})" for run in runs[1:-1])
    try:
        if "".join(pieces) == pattern:
            return re.compile(expression + (f".*{runs[-1]}" if len(runs) > 1 else ""), re.DOTALL)
    except re.error:
        pass
    raise InvalidInput(f"the pattern {pattern[:100]!r} is malformed; write a plain '[' as '[[]'")
