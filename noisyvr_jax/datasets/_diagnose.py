"""Finds the line that made the parser refuse a block, and says what is wrong with it."""

import math
import re

from noisyvr_jax.datasets._parse import MAX_FEATURES, strip_extras

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NUMBER_PREFIX = re.compile(r"[+-]?(\.?|[0-9.]+[eE][+-]?)")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9.]*,[0-9]+([eE][+-]?[0-9]+)?")
_LABEL_LIST = re.compile(r"[+-]?[0-9]+(,[+-]?[0-9]+)+")
_INDEX = re.compile(r"\+?[0-9]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_FORMAT = "'label index:value index:value ...'"


def diagnose(block: str) -> tuple[int, str]:
    """Returns the first malformed line of a block, counted from 0, and the cause."""
    for number, line in enumerate(strip_extras(block).split("\n")[1:]):
        tokens = [token for token in line.split(" ") if token]
        if tokens and (cause := _line_fault(tokens)):
            return number, cause
    raise AssertionError("The parser refused a block in which every line is well formed.")


def _line_fault(tokens: list[str]) -> str | None:
    label, *pairs = tokens
    line = " ".join(tokens)
    if _CONTROL_CHARACTER.search(line):
        return f"{_quote(line)} has control characters, as in binary data or coloured output"
    if ":" not in line and ("," in line or ";" in line or _is_table_row(tokens)):
        return f"{_quote(line)} looks like a row of a CSV file or table; expected {_FORMAT}"
    if ":" in label and ("," in label.partition(":")[0] or ";" in label):
        return f"{_quote(line)} is delimited like a CSV file; separate the tokens with spaces"
    return _label_fault(label, pairs) or _pairs_fault(pairs)


def _is_table_row(tokens: list[str]) -> bool:
    # Two numbers are more likely a label and a pair that was cut short.
    return len(tokens) > 2 and all(map(_NUMBER.fullmatch, tokens))


def _label_fault(label: str, pairs: list[str]) -> str | None:
    if ":" in label:
        return (
            f"there is no label before {_quote(label)}; "
            "unlabelled and multilabel files are not supported"
        )
    if _LABEL_LIST.fullmatch(label) and not any("," in pair for pair in pairs):
        cause = f"the labels {_quote(label)} make this a multilabel file, which is not supported"
        could_be_one_number = label.count(",") == 1 and not any("." in pair for pair in pairs)
        return f"{cause}; if that is a decimal comma, use a point" if could_be_one_number else cause
    fault = _number_fault(label)
    return fault and f"the label {_quote(label)} {fault}"


def _pairs_fault(pairs: list[str]) -> str | None:
    seen = set()
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            return f"{_quote(pair)} must hold a whole number and come right after the label"
        if not (index and colon and value):
            return f"{_quote(pair)} is cut short or is not an index:value pair"
        if not _INDEX.fullmatch(index):
            return f"the index in {_quote(pair)} is not a whole number of 0 or more"
        column = float(index)  # Unlike int, float takes any number of digits.
        if column > MAX_FEATURES:
            return f"the index in {_quote(pair)} is beyond the limit of {MAX_FEATURES} columns"
        if fault := _number_fault(value):
            return f"the value in {_quote(pair)} {fault}"
        if column in seen:
            return f"column {column:.0f} is repeated"
        seen.add(column)
    return None


def _number_fault(text: str) -> str | None:
    if _NUMBER.fullmatch(text):
        return None if math.isfinite(float(text)) else "overflows float64 to infinity"
    if _NOT_FINITE.fullmatch(text):
        return "is NaN or infinity; numbers must be finite"
    if _DECIMAL_COMMA.fullmatch(text):
        return "has a decimal comma; use a point, and no thousands separator"
    if _NUMBER_PREFIX.fullmatch(text):
        return "is cut short"
    return "is not a number"


def _quote(text: str, limit: int = 40) -> str:
    return ascii(text if len(text) <= limit else f"{text[:limit]}...")
