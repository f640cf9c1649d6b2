"""How to read a file or an event listing, as plain values and as command-line flags.

Nothing here imports pandas, so that the command line's help is quick.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

from bayes_lotox.errors import LotoxError, suggestion

Value = str | int | float

_CHOICES = {"open_end": ("ongoing", "onset"), "before_treatment": ("set-aside", "keep")}


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave open. Each is detected when not given."""

    sheet: str | None = None  # the worksheet, or the data frame in an R file
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None  # "." or ","
    header_row: int | None = None  # from 1
    date_order: str | None = None  # "dmy" or "mdy"


@dataclass(frozen=True)
class ReadOptions(FileOptions):
    """The keyword options of `read_panel`."""

    missing: list[Value] | dict[str, list[Value]] | None = None  # more codes for a missing value
    levels: list[Value] | dict[str, list[Value]] | None = None  # labels, least severe first
    time_step: int | None = None  # the time from one occasion to the next
    own_start: bool = False  # each subject's first time is occasion 1
    number_visits: bool = False  # each subject's rows, in order of time, are occasions 1, 2, ...
    order_by: str | None = None  # the same in order of this column, which is kept; the time column is new


@dataclass(frozen=True)
class EventOptions(FileOptions):
    """The options of `panel_from_events`. Columns that are not named are looked for by their CDISC names."""

    subjects: str | None = None  # a file with a row for each subject, such as ADSL or DM
    cycles: str | None = None  # a file with dates of exposure or visits, such as EX or SV

    subject: str | None = None  # the id's column in every table
    term: str | None = None
    grade: str | None = None
    start: str | None = None
    end: str | None = None
    levels: list[Value] | None = None
    missing: list[Value] | None = None

    group_by: str | None = None  # the column whose values are the items; by default the organ class
    groups: dict[str, list[str]] | None = None  # item -> its terms or classes
    max_items: int | None = None  # keep the items that most subjects have
    other: str | None = None  # an item for all remaining events, which are otherwise set aside

    treatment_start: str | None = None  # columns of the subjects
    treatment_end: str | None = None
    last_seen: str | None = None
    cycle: str | None = None  # columns of the cycles
    cycle_start: str | None = None
    cycle_end: str | None = None
    visits: list[Value] | None = None  # the values of `cycle` that open cycles 1, 2, ...
    cycle_days: int | None = None  # cycles of a fixed length, from the first dose
    max_cycles: int | None = None
    follow_up_days: int = 30  # how long the last cycle can last after treatment ends

    open_end: Literal["ongoing", "onset"] = "ongoing"
    before_treatment: Literal["set-aside", "keep"] = "set-aside"

    def __post_init__(self) -> None:
        for name, least in (("cycle_days", 1), ("max_cycles", 1), ("max_items", 1), ("follow_up_days", 0)):
            value = getattr(self, name)
            if (value is not None or not least) and not (
                isinstance(value, Integral) and least <= int(value) < 10**6
            ):
                raise LotoxError(f"{option(name)} is a whole number from {least} to 999999, not {value!r}.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise LotoxError(f"{option(name)} cannot be {value!r}. {suggestion(value, choices)}")


def option(name: str, value: object = ...) -> str:
    """An option as messages spell it: for Python or a study file, then as a flag."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return f"{name} / {flag}"
    if value is True:
        return f"{name}=True / {flag}"
    typed = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{name}={value!r} / {flag} {typed if typed.replace(',', '').isalnum() else repr(typed)}"


def checked[T](kind: type[T], values: dict[str, Any]) -> T:
    """Options from keywords, with a suggestion for a misspelt one."""
    known = _names(kind)
    for name in values:
        if name not in known:
            raise LotoxError(f"There is no option {name!r}. {suggestion(name, known)}")
    return kind(**values)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `FileOptions`."""
    add = parser.add_argument_group("file format (detected when not given)").add_argument
    add("--sheet", metavar="NAME", help="the worksheet, or the data frame in an R file")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    add("--separator", metavar="CHAR", help="the character between fields, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="CHAR", help="the decimal mark: '.' or ','")
    add("--header-row", type=int, metavar="N", help="the row with the column names, from 1")
    add("--date-order", choices=["dmy", "mdy"], help="day or month first in dates like 01/02/2024")


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `ReadOptions`."""
    add_file_arguments(parser)
    add = parser.add_argument_group("grades and occasions").add_argument
    add("--missing", action="append", metavar="[COLUMN=]A,B", help="more codes for a missing value")
    add("--levels", action="append", metavar="[ITEM=]A,B", help="an item's labels, least severe first")
    add("--time-step", type=int, metavar="N", help="the time from one occasion to the next (default 1)")
    add("--own-start", action="store_true", help="count each subject's first time as occasion 1")
    add("--number-visits", action="store_true", help="number each subject's rows in order of time")
    add("--order-by", metavar="COLUMN", help="make the time column by numbering rows in order of this one")


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_panel`, or `read_like`, that the command line gave."""
    given = _given(args, ReadOptions)
    for name in given.keys() & {"missing", "levels"}:
        given[name] = _lists(given[name], name)
    return given


def add_event_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `EventOptions`."""
    add = parser.add_argument_group("cycles").add_argument
    add("--subjects", metavar="FILE", help="a row for each subject, such as ADSL or DM")
    add("--cycles", metavar="FILE", help="dates of exposure or visits, such as EX or SV")
    add("--visits", metavar="A,B", help="the visits that open cycles 1, 2, ...")
    add("--cycle-days", type=int, metavar="N", help="cycles of a fixed length, from the first dose")
    add("--max-cycles", type=int, metavar="N", help="keep each subject's first N cycles")
    add("--follow-up-days", type=int, metavar="N", help="days at risk after the last dose (default 30)")
    add = parser.add_argument_group("items and grades").add_argument
    add("--group-by", metavar="COLUMN", help="the column whose values are the items (default: organ class)")
    add("--groups", action="append", metavar="ITEM=A;B", help="an item and its terms or classes; repeatable")
    add("--max-items", type=int, metavar="N", help="keep the N items that most subjects have")
    add("--other", metavar="ITEM", help="an item for all remaining events")
    add("--levels", metavar="A,B", help="the grades' labels, least severe first")
    add("--missing", metavar="A,B", help="more codes for a missing grade")
    add(
        "--open-end",
        choices=_CHOICES["open_end"],
        help="how long an event with no end lasts (default ongoing)",
    )
    add("--before-treatment", choices=_CHOICES["before_treatment"], help="earlier events (default set-aside)")
    add = parser.add_argument_group("columns (CDISC names are found by themselves)").add_argument
    for name, meaning in {
        "subject": "the subject's id, in every table",
        "term": "the event's term",
        "grade": "the event's grade",
        "start": "the event's first day",
        "end": "the event's last day",
        "treatment-start": "the subject's first dose",
        "treatment-end": "the subject's last dose",
        "last-seen": "the subject's last day of observation",
        "cycle": "the cycle's number, or the visit's name",
        "cycle-start": "the day of the dose or visit",
        "cycle-end": "the last day of the dose or visit",
    }.items():
        add(f"--{name}", metavar="COLUMN", help=meaning)
    add_file_arguments(parser)


def event_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `panel_from_events` that the command line gave."""
    given = _given(args, EventOptions)
    for name in given.keys() & {"visits", "levels", "missing"}:
        given[name] = _split(given[name])
    if "groups" in given:  # the names of organ classes contain commas
        given["groups"] = _lists(given["groups"], "groups", ";")
        if not isinstance(given["groups"], dict):
            raise LotoxError("Give --groups with the item's name first, as in 'gut=Nausea;Vomiting'.")
    return given


def _names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _given(args: argparse.Namespace, kind: type) -> dict[str, Any]:
    values = {name: getattr(args, name, None) for name in _names(kind)}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def _split(text: str, mark: str = ",") -> list[str]:
    return [part.strip() for part in text.split(mark) if part.strip()]


def _lists(texts: Iterable[str], name: str, mark: str = ",") -> list[str] | dict[str, list[str]]:
    """Repeated `A,B` as one list, or repeated `COLUMN=A,B` as a list for each column."""
    by_column: dict[str, list[str]] = {}
    for text in texts:
        column, _, values = text.partition("=") if "=" in text else ("", "", text)
        by_column.setdefault(column.strip(), []).extend(_split(values, mark))
    if "" not in by_column:
        return by_column
    if len(by_column) > 1:
        raise LotoxError(f"Give --{name} either as A,B for all items or as COLUMN=A,B for each, not both.")
    return by_column[""]
