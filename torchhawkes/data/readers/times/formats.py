"""A ``format`` in the language of Python's ``strptime``, applied to a whole column at once.

Where `strptime` would lose information, it does not: `%f` takes nine digits, `%p` counts beside
`%H`, a week with no weekday is its first day, and a clock such as `%H%M%S` gets back the leading
zeros that it lost as a number. C's shorthands, such as `%F` and `%T`, work too.
"""

import functools
import re

import polars as pl

from torchhawkes.data.readers.times import dates

_MONTHS = "|".join(sorted(dates.MONTH_NUMBERS, key=len, reverse=True))
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_NAMED_DAY = f"(?P<weekday>{'|'.join(_WEEKDAYS)})(?:(?:s|nes|rs|ur)?day)?"
_WEEK = r"5[0-3]|[0-4]\d|\d"
_DIRECTIVES = {
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<year>\d\d)",
    "G": r"(?P<year>\d{4})",
    "m": r"(?P<month>1[0-2]|0[1-9]|[1-9])",
    "b": f"(?P<month>{_MONTHS})",
    "B": f"(?P<month>{_MONTHS})",
    "d": r"(?P<day>3[01]|[12]\d|0[1-9]| ?[1-9])",
    "j": r"(?P<later>36[0-6]|3[0-5]\d|[12]\d\d|0[1-9]\d|00[1-9]|[1-9]\d|0[1-9]|[1-9])",
    "a": _NAMED_DAY,
    "A": _NAMED_DAY,
    "w": r"(?P<weekday>[0-6])",
    "u": r"(?P<weekday>[1-7])",
    "U": f"(?P<week>{_WEEK})",
    "W": f"(?P<week>{_WEEK})",
    "V": r"(?P<week>5[0-3]|0[1-9]|[1-4]\d|[1-9])",
    "H": r"(?P<hour>2[0-3]|[01]\d| ?\d)",
    "I": r"(?P<hour>1[0-2]|0[1-9]| ?[1-9])",
    "p": r"(?P<half>[ap])m",
    "M": r"(?P<minute>[0-5]\d|\d)",
    "S": r"(?P<second>6[01]|[0-5]\d|\d)",
    "f": r"(?P<fraction>\d{1,9})",
    "z": r"(?P<zone>z|(?P<sign>[-+])(?P<zone_hour>[01]\d|2[0-3])"
    r"(?::?(?P<zone_minute>[0-5]\d)(?::?(?P<zone_second>[0-5]\d))?)?)",
    "Z": r"(?P<zone_name>[a-z]+)",
    "%": "%",
    # These are C's and polars' own.
    "s": r"(?P<unix>-?\d{1,11})",
    ".f": r"(?:\.(?P<fraction>\d{1,9}))?",
}
_SHORTHANDS = {
    **{"c": "%a %b %d %H:%M:%S %Y", "x": "%m/%d/%y", "X": "%H:%M:%S", "D": "%m/%d/%y"},
    **{"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "r": "%I:%M:%S %p", "v": "%d-%b-%Y"},
    **{"e": "%d", "k": "%H", "l": "%I", "h": "%b", "P": "%p", "n": " ", "t": " "},
    "+": "%Y-%m-%dT%H:%M:%S%.f%z",
}
_DIRECTIVE = re.compile(r"%(?:[-_0#]|:+)?(?:(\.)?[369]?(?=f))?(.?)", re.S)


class Format:
    """It reads each cell as ``strptime`` would, but keeps up to nine digits of a second.

    Attributes:
        pattern: What a whole cell must match, in lower case.
        letters: Those of its directives.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or "%" not in text:
            raise ValueError(f"format={text!r} has no directive. Write '%Y-%m-%d %H:%M', say.")
        self.text = _DIRECTIVE.sub(lambda found: _SHORTHANDS.get(found[2], found[0]), text.strip())
        pieces = _DIRECTIVE.split(self.text)
        self.letters = [(dot or "") + x for dot, x in zip(pieces[1::3], pieces[2::3], strict=True)]
        if unknown := [letter for letter in self.letters if letter not in _DIRECTIVES]:
            raise ValueError(f"format={text!r} has %{unknown[0]}, which strptime does not know.")
        literals = [r"\s+".join(map(_escaped, re.split(r"\s+", own))) for own in pieces[::3]]
        groups = [_DIRECTIVES[letter] for letter in self.letters]
        self.pattern = "^" + "".join(map(str.__add__, literals, [*groups, "$"]))
        names = re.findall(r"\(\?P<(\w+)>", self.pattern)
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"format={text!r} gives the {twice[0]} twice. Months are %m, and minutes are %M."
            )
        if self.has("G") != self.has("V") and not self.has("d"):
            raise ValueError(f"format={text!r} needs %G and %V together, or else %Y and %W.")

    def has(self, letters: str) -> bool:
        return any(letter in self.letters for letter in letters)

    def fits(self, cell: str) -> bool:
        return bool(re.match(self.pattern, cell.strip().lower()))

    def digits(self, columns: int) -> list[int]:
        """For each column, its width if it is a number that can lose its leading zeros, else 0."""
        words = self.text.split()
        runs = (re.fullmatch(r"(%[HIdmy](?:%[MSdmyY])+)(%\.f|[.,]%f)?", word) for word in words)
        widths = [len(run[1]) + 2 * ("Y" in run[1]) if run else 0 for run in runs]
        return widths if len(words) == columns else [0] * columns

    def fields(self, cells: pl.Series) -> pl.DataFrame:
        """As `dates.fields`. The year may be null. Call `with_weeks` once it is set."""
        parts = dates.fields(cells, [self.pattern])
        parts = parts.with_columns(pl.col("month", "day").fill_null(1))
        if self.has("j"):
            parts = parts.with_columns(month=1, day=1, later=pl.col("later") - 1)
        if self.has("I") and not self.has("p"):
            parts = parts.with_columns(half=pl.lit("a"))
        if self.has("aAwu"):
            numbers = {name: n for n, name in enumerate(_WEEKDAYS)}
            numbers |= {str(n): (n - 1) % 7 for n in range(8)}
            parts = parts.with_columns(pl.col("weekday").replace_strict(numbers, default=None))
            if not self.has("YyGmbBdjUWV"):  # 1900 began on a Monday
                parts = parts.with_columns(later="weekday")
        if self.has("s"):
            seconds = pl.col("unix").cast(pl.Int64, strict=False)
            parts = parts.with_columns(
                year=1970, later=seconds // 86400, second=seconds % 86400, zone=pl.lit("z")
            )
        return parts

    def with_weeks(self, parts: pl.DataFrame) -> pl.DataFrame:
        """With the date that a week's number gives. With no weekday, that is the week's first."""
        if not self.has("UWV") or self.has("dj"):
            return parts
        is_iso, shift = self.has("V"), int(self.has("U"))  # weeks of %U begin on Sundays
        weekday = (pl.col("weekday") + shift) % 7 if self.has("aAwu") else 0
        # Week 1 begins within the seven days up to 4 January for ISO, and else up to 7 January.
        last = 3 if is_iso else 6
        opening = last - (dates.days("year", pl.lit(1), pl.lit(1)) + last + 3 + shift) % 7
        week = pl.col("week").cast(pl.Int64)
        if not is_iso:  # a year that begins with week 1 may also call it week 0
            week = pl.when((week == 0) & (opening == 0)).then(1).otherwise(week)
        return parts.with_columns(month=1, day=1, later=opening + 7 * (week - 1) + weekday)


parsed = functools.lru_cache(16)(Format)


def _escaped(text: str) -> str:
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text.lower())
