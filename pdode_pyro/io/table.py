"""One table from a file or a DataFrame: typed columns, and errors that name the line.

Columns are held as categories, so a cell costs a few bytes and each distinct text is parsed once.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdode_pyro.arrays import Bools, Floats, Ints
from pdode_pyro.errors import InputError
from pdode_pyro.io import cells
from pdode_pyro.io.wording import did_you_mean, some
from pdode_pyro.network.settings import Settings

Codes = NDArray[np.integer[Any]]


def column_name(text: object) -> str:
    """A header in lower case with underscores, so that " Link ID" is link_id."""
    return re.sub(r"[\s_-]+", "_", str(text).strip('\ufeff" \t\u00a0').lower())


def check_header(name: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> None:
    """Raise unless ``header`` has each required column, and no column that is read appears twice."""
    for column in required:
        if column not in header:
            spare = [other for other in header if other not in (*required, *optional)]
            cure = did_you_mean(column, spare).replace("Did you mean", "Is it")
            raise InputError(
                f'{name}: there is no column "{column}". {cure + " " if cure else ""}'
                f"The header must name {', '.join(required)}; it has {some(header, 12) or 'nothing'}."
            )
    for column in (*required, *optional):
        if header.count(column) > 1:
            raise InputError(f'{name}: there are {header.count(column)} columns "{column}". Keep one.')


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of one input that are read, without its blank rows.

    Attributes:
        name: what messages call the input.
        frame: categorical columns. The index holds each row's position in the source.
        place: a position in the source to words such as "line 12".
        digest: SHA-256 of the source.
        decimal: the decimal mark to assume where the numbers do not show it; None to refuse to guess.
    """

    name: str
    frame: pd.DataFrame
    place: Callable[[int], str]
    digest: str
    settings: Settings
    decimal: str | None = "."

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, name: str, required: Sequence[str], optional: Sequence[str], settings: Settings
    ) -> "Table":
        """Wrap a user's DataFrame, which is left unchanged. Named index levels count as columns."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{name}: expected a pandas DataFrame, not {type(frame).__name__}.")
        levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        header = [column_name(column) for column in frame.columns]
        check_header(name, header, required, optional)
        read = pd.DataFrame(
            {
                column: pd.Categorical(frame.iloc[:, k])
                for k, column in enumerate(header)
                if column in (*required, *optional)
            }
        )
        digest = hashlib.sha256(pd.util.hash_pandas_object(read, index=False).to_numpy().tobytes()).hexdigest()
        return cls(name, read, lambda row: f"row {row}", digest, settings).without_blank_rows()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    def without_blank_rows(self) -> "Table":
        """The rows that hold anything. There must be one."""
        filled = np.zeros(len(self), dtype=bool)
        for column in self.frame.columns:
            texts, codes = self._distinct(column)
            filled |= (texts != "").to_numpy()[codes]
        if not filled.any():
            raise InputError(f"{self.name}: there are no rows under the header. Add the data.")
        return self if filled.all() else replace(self, frame=self.frame[filled])

    def where(self, row: int) -> str:
        """For example "counts.csv line 12"."""
        return f"{self.name} {self.line(row)}"

    def line(self, row: int) -> str:
        """For example "line 12"."""
        return self.place(int(self.frame.index[row]))

    def cell(self, column: str, row: int) -> str:
        """The text of one cell."""
        texts, codes = self._distinct(column)
        return str(texts.iloc[codes[row]])

    def fail(self, rows: Ints, what: str, cure: str) -> NoReturn:
        """Raise an error about the first of ``rows``, counting the others."""
        more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
        raise InputError(f"{self.where(rows[0])}: {what}{more}. {cure}")

    def refuse(self, bad: Bools, column: str, what: str, cure: str) -> None:
        """Raise if any row is ``bad``, quoting its cell: ``column "text" what. cure``."""
        if bad.any():
            rows = np.flatnonzero(bad)
            text = self.cell(column, rows[0])
            self.fail(rows, f'{column} "{text}" {what}' if text else f"{column} is blank", cure)

    def mentions(self, column: str, pattern: str) -> bool:
        """Whether any cell holds the regular expression, in any letter case."""
        return bool(self._distinct(column)[0].str.contains(pattern, case=False).any())

    def words(self, column: str) -> list[str]:
        """(rows,) texts in lower case; "" where missing or the column is absent."""
        texts, codes = self._distinct(column)
        return texts.str.normalize("NFKC").str.lower().mask(cells.is_missing(texts), "").iloc[codes].tolist()

    def labels(self, column: str, *, optional: bool = False) -> list[str]:
        """(rows,) ids. If ``optional``, "" where missing."""
        distinct, codes = self._labels(column, optional)
        return [distinct[code] for code in codes]

    def unique_labels(self, column: str) -> tuple[str, ...]:
        """(rows,) ids, each of which must appear once."""
        labels = self.labels(column)
        repeated = pd.Index(labels).duplicated()
        if repeated.any():
            first = self.line(labels.index(labels[int(repeated.argmax())]))
            self.refuse(repeated, column, f"is already on {first}", "Give each row its own id.")
        return tuple(labels)

    def matches(self, column: str, known: Sequence[str]) -> Ints:
        """(rows,) the position of each id in ``known``, or -1.

        An id with no exact match may differ in letter case, leading zeros or a trailing .0, if that leaves one match.
        """
        distinct, codes = self._labels(column, optional=False)
        exact = {label: k for k, label in enumerate(known)}
        keys = [cells.loose_label(label) for label in known]
        times = Counter(keys)
        loose = {key: k for k, key in enumerate(keys) if times[key] == 1}
        found = [
            exact.get(text, exact.get(label, loose.get(cells.loose_label(label), -1)))
            for text, label in zip(self._distinct(column)[0], distinct, strict=True)
        ]
        return np.array(found, dtype=np.int64)[codes]

    def positions(self, column: str, known: Sequence[str], noun: str, source: str) -> Ints:
        """(rows,) as `matches`, but each id must be among those of kind ``noun`` that ``source`` defines."""
        found = self.matches(column, known)
        if (rows := np.flatnonzero(found < 0)).size:
            label = self.labels(column)[rows[0]]
            cure = did_you_mean(label, known, f"Add it to {source}, or remove the row.")
            self.fail(rows, f'{noun} "{label}" is not in {source}', cure)
        return found

    def numbers(self, column: str, *, optional: bool = False) -> Floats:
        """(rows,) finite numbers. If ``optional``, NaN where missing or the column is absent."""
        texts, codes = self._distinct(column)
        missing = cells.is_missing(texts)
        values = cells.numbers(texts, self._decimal_mark(column))
        bad = ~np.isfinite(values) & ~(missing & optional)
        self.refuse(bad[codes], column, "is not a number", "Write a plain number, such as 1200 or 0.5.")
        return values[codes]

    def times_of_day(self, column: str) -> Ints:
        """(rows,) seconds after midnight."""
        texts, codes = self._distinct(column)
        seconds = np.array([cells.time_of_day(text) for text in texts], dtype=np.float64)
        self.refuse(np.isnan(seconds)[codes], column, "is not a time of day", "Write it as 07:15 or 07:15:00.")
        return np.nan_to_num(seconds).astype(np.int64)[codes]

    def timestamps(self, column: str) -> Ints:
        """(rows,) seconds since 1970 on the local clock."""
        texts, codes = self._distinct(column)
        order = self.settings.date_order
        seconds = cells.timestamps(texts, order or "dmy")
        if order is None and not texts[texts != ""].str.match(r"\d{4}").all():
            month_first = cells.timestamps(texts, "mdy")
            lead = np.isnan(seconds).sum() - np.isnan(month_first).sum()
            if lead > 0:
                seconds = month_first
            elif lead == 0:
                self.refuse(
                    (np.abs(seconds - month_first) > 0)[codes],
                    column,
                    "may have the day or the month first",
                    'Set date_order = "dmy" or "mdy".',
                )
        self.refuse(np.isnan(seconds)[codes], column, "is not a date and time", "Write it as 2026-03-04 07:15:00.")
        return np.nan_to_num(seconds).astype(np.int64)[codes]

    def _distinct(self, column: str) -> tuple["pd.Series[str]", Codes]:
        """The trimmed distinct texts of a column, and (rows,) the position of each cell among them."""
        if column not in self:
            return pd.Series([""]), np.zeros(len(self), dtype=np.int64)
        values = self.frame[column].cat
        # A missing cell has code -1, which picks the blank at the end.
        return pd.Series([*(cells.clean(value) for value in values.categories), ""]), values.codes.to_numpy()

    def _labels(self, column: str, optional: bool) -> tuple[list[str], Codes]:
        texts, codes = self._distinct(column)
        if optional:
            texts = texts.mask(cells.is_missing(texts), "")
        else:
            self.refuse((texts == "").to_numpy()[codes], column, "", "Fill it in, or remove the row.")
        garbled = texts.str.contains("\ufffd", regex=False).to_numpy()
        self.refuse(
            garbled[codes], column, "is not UTF-8", 'Save the file as UTF-8, or set encoding, such as "cp1252".'
        )
        return cells.labels(texts), codes

    def _decimal_mark(self, column: str) -> str:
        """The mark that is set, else the one that this column shows, else the one that the table shows."""
        if column not in self or pd.api.types.is_numeric_dtype(self.frame[column].cat.categories):
            return "."
        if self.settings.decimal:
            return self.settings.decimal
        texts, codes = self._distinct(column)
        if not texts.str.contains("[.,]").any():
            return "."
        if mark := self._shown_mark([column]):
            return mark
        unclear = np.abs(cells.numbers(texts, ".") - cells.numbers(texts, ",")) > 0
        others = [other for other in self.frame.columns if not other.endswith(("_id", "timestamp"))]
        mark = self._shown_mark(others) or self.decimal
        if mark is None:
            self.refuse(unclear[codes], column, "may hold a decimal mark or thousands", 'Set decimal = "." or ",".')
        return mark or "."

    def _shown_mark(self, columns: Sequence[str]) -> str | None:
        """The decimal mark under which more of the texts are numbers; None on a tie."""
        texts = pd.concat([self._distinct(column)[0] for column in columns], ignore_index=True)
        point, comma = (np.isfinite(cells.numbers(texts, mark)).sum() for mark in ".,")
        return None if point == comma else "." if point > comma else ","
