"""Pick one track from the export of a particle tracker, and the points that it vouches for."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchlocal.tables.errors import InputError, counted, listed, quoted
from torchlocal.tables.table import roles
from torchlocal.tables.table.table import Floats, Heading, Table, Words, as_words

USUAL_CONFIDENCE = 0.6  # the cutoff that DeepLabCut itself uses
_JUMP = 10  # usual steps


def select_track(table: Table, track: str | int | None) -> Table:
    """The rows or the columns of one track, without the column that tells tracks apart."""
    label = None if track is None else str(track).strip()
    column, label = _track_column(table, label)
    if column is None:
        if label is None:
            return table
        if groups := side_by_side(table):
            return _one_group(table, groups, label)
        problem = (
            f"none of the columns {table.listing(list(range(table.width)))} is named like a "
            "track; leave out --track, or say which it is with --track COL=ID."
        )
        raise InputError(table.source, problem)
    numbers, words = table.values[:, column], _words(table, column)
    labels = _labels(table, column)
    if label == "all" and label not in labels:
        note = f"Joined the {len(labels)} tracks of column {table.label(column)}."
        return table.without([column]).noting(note)
    if label is None and len(labels) > 1:
        problem = (
            f"it holds {len(labels)} tracks; choose from {listed(labels)} with --track ID, "
            "or give --track all if they are parts of one."
        )
        raise InputError(table.source, problem, f"column {table.label(column)}")
    label = labels[0] if label is None else label
    number = table.notation.number(label)
    rows = (words == label) | (numbers == number)
    if not rows.any():
        problem = f"it has no track {quoted(label)}; choose from {listed(labels)} with --track ID."
        raise InputError(table.source, problem, f"column {table.label(column)}")
    note = f"Took track {label} of column {table.label(column)}: {rows.sum()} of {len(rows)} rows."
    return table.take(rows).without([column]).noting(note)


def _words(table: Table, column: int) -> Words:
    return table.words[column] if column in table.words else as_words([""] * len(table.values))


def _labels(table: Table, column: int) -> list[str]:
    numbers, words = table.values[:, column], _words(table, column)
    tracks = (f"{n:.15g}" for n in np.unique(numbers[~np.isnan(numbers)]))
    return [*tracks, *(str(word) for word in np.unique(words[words != ""]))]


def _holds_labels(table: Table, column: int) -> bool:
    """A column 'particle' or 'trajectory' may also hold the positions themselves."""
    numbers = table.values[:, column]
    numbers = numbers[~np.isnan(numbers)]
    return bool((len(numbers) or column in table.words) and (numbers == np.rint(numbers)).all())


def _track_column(table: Table, label: str | None) -> tuple[int | None, str | None]:
    """The column that tells tracks apart, and the wanted label without the 'COL=' before it."""
    keys = {c: roles.key(h.name) for c, h in enumerate(table.headings) if not h.unit}
    if label and "=" in label:
        name, own = map(str.strip, label.split("=", 1))
        for column in range(table.width):
            if roles.key(name) in (str(column + 1), keys.get(column)):
                return column, own
    found = [c for c, key in keys.items() if key in roles.TRACK]
    if label is not None:
        found += [c for c, key in keys.items() if key in roles.IDENTITY]
    # An 'id' may also number the rows, and then it has no two alike.
    likely = (c for c, key in keys.items() if roles.LIKE_TRACK.fullmatch(key) and c not in found)
    found += [c for c in likely if label is not None or _groups_rows(table, c)]
    return next((c for c in found if _holds_labels(table, c)), None), label


def _groups_rows(table: Table, column: int) -> bool:
    return _holds_labels(table, column) and 1 < len(_labels(table, column)) <= len(table.values) / 2


def side_by_side(table: Table) -> dict[str, list[int]]:
    """The columns of each track, where header rows above several x columns tell them apart."""
    above = [h.spellings for h in table.headings if roles.key(h.name) in roles.X]
    levels = [n for n, cells in enumerate(zip(*above, strict=False)) if len(set(cells)) > 1]
    if len({len(spellings) for spellings in above}) != 1 or len(above[0]) < 2:
        return {}

    def group(spellings: tuple[str, ...]) -> str:
        return "/".join(spellings[level] for level in levels if level < len(spellings))

    groups: dict[str, list[int]] = {group(spellings): [] for spellings in above}
    for column, heading in enumerate(table.headings):
        groups.get(group(heading.spellings), []).append(column)
    return groups


def _one_group(table: Table, groups: dict[str, list[int]], label: str) -> Table:
    """The tracks that have `label`, or each part of one like 'mouse1/nose', in a header row."""
    others = [
        own
        for name, own in groups.items()
        if label not in (name, "all")
        and not {*label.split("/")} <= {*table.heading(own[0]).spellings}
    ]
    if len(others) == len(groups):
        problem = f"it has no track {quoted(label)}; choose from {listed([*groups])} with --track."
        raise InputError(table.source, problem)
    table = table.without([column for own in others for column in own])
    return table.noting(f"Took the columns of {quoted(label)}.")


def check_one_track(table: Table, row: str | None = None) -> None:
    """Refuse several tracks side by side; given a header `row`, only those that differ in it."""
    tracks, titles = side_by_side(table), table.heading(0).spellings
    names = [*tracks] if row is None else []
    if row in titles:
        names = [*{table.heading(c[0]).spellings[titles.index(row)]: 0 for c in tracks.values()}]
    if len(names) > 1:
        problem = f"it holds {len(names)} tracks; choose from {listed(names)} with --track ID."
        raise InputError(table.source, problem)


def signs_of_tracks(table: Table, unused: list[int], taken: list[int]) -> Iterator[str]:
    """Warn of a column that changes just where those `taken` jump, whatever it is called."""
    for column in unused[:50]:
        numbers, words = np.nan_to_num(table.values[:, column]), table.words.get(column)
        changes = numbers[1:] != numbers[:-1] if words is None else words[1:] != words[:-1]
        if not 0 < changes.sum() < len(changes) / 4 or not _holds_labels(table, column):
            continue
        steps = np.nan_to_num(np.abs(np.diff(table.values[:, taken], axis=0)).max(axis=1))
        if np.median(steps[changes]) > _JUMP * np.quantile(steps[~changes], 0.75) > 0:
            yield (
                f"The values jump where column {table.label(column)} changes (first at "
                f"{table.line(changes.argmax() + 1)}); if it numbers tracks, choose one with "
                f"--track {column + 1}=ID."
            )


def without_doubts(table: Table, columns: list[int], least: float | None) -> Table:
    """`table` with gaps in `columns` where the tracker's verdict on a point is below `least`."""
    least = USUAL_CONFIDENCE if least is None else least
    verdicts = {c: v for c in range(len(table.headings)) if (v := _verdict(table, c)) is not None}
    for column in [c for c in verdicts if c not in columns]:
        own = [c for c in columns if _judges(table, column, c, verdicts)]
        doubted = (verdicts[column] < least) & ~np.isnan(table.values[:, own]).all(axis=1)
        if not doubted.any():
            continue
        remedy = "a lower --confidence keeps more"
        if (~doubted).sum() < 2:
            problem = f"it marks all but {(~doubted).sum()} of the points as unreliable; {remedy}."
            raise InputError(table.source, problem, f"column {table.label(column)}")
        values = table.values.copy()
        values[np.flatnonzero(doubted)[:, None], own] = np.nan
        note = (
            f"Took {counted(int(doubted.sum()), 'point')} as a gap, since column "
            f"{table.label(column)} says unreliable (first at {table.line(doubted.argmax())}); "
            f"{remedy}."
        )
        table = replace(table, values=values).noting(note)
    return table


def verdict_columns(table: Table) -> set[int]:
    """The columns in which a tracker judges its points. With no x, 'score' may be a channel."""
    words = [_parts(heading)[1] for heading in table.headings]
    is_tracked = "x" in words or bool(roles.count_known([h.name for h in table.headings], roles.X))
    likely = (c for c, word in enumerate(words) if is_tracked or word == "likelihood")
    return {column for column in likely if _verdict(table, column) is not None}


def _parts(heading: Heading) -> tuple[str, str]:
    """'nose' and 'likelihood' of 'nose_likelihood'."""
    *owner, last = re.split(r"[\W_]+", heading.name.casefold().strip("?"))
    return " ".join(owner), last


def _verdict(table: Table, column: int) -> Floats | None:
    """How far the tracker trusts each point, from 0 to 1, if `column` says so."""
    word = _parts(table.headings[column])[1]
    if word not in roles.CONFIDENCE | roles.TRUSTED | roles.DOUBTED:
        return None
    trust = table.values[:, column]
    if column in table.words:
        for truth, value in (("true", 1.0), ("false", 0.0)):
            for spelling in (truth, truth.title(), truth.upper()):
                trust = np.where(table.words[column] == spelling, value, trust)
    known = trust[~np.isnan(trust)]
    if word in roles.CONFIDENCE:  # a network's score can pass 1 a little
        return trust if ((known >= 0) & (known < 1.5)).all() else None
    return None if set(np.unique(known)) - {0, 1} else trust if word in roles.TRUSTED else 1 - trust


def _judges(table: Table, verdict: int, column: int, verdicts: dict[int, Floats]) -> bool:
    """Whether `verdict` is about `column`. Of several alike, that is the next to its right."""
    owner, word = _parts(table.headings[verdict])
    if owner:  # 'nose.score' judges 'nose.x', and 'z score' nothing
        return owner in roles.JUDGED | {*_parts(table.heading(column))}
    alike = [c for c in verdicts if _parts(table.headings[c]) == ("", word)]
    return len(alike) == 1 or verdict == next((c for c in alike if c > column), None)
