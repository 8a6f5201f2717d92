"""Points in a database's history, as people give them. Whatever could mean two things is refused."""

import re
from datetime import datetime, timedelta, timezone

from persistent.timestamp import TimeStamp
from ZODB.utils import p64, u64

Moment = datetime | timedelta | bytes | int | str

FORMS = 'a datetime, a timedelta, a tid, or text such as "2026-12-24 09:30", "2026-12-24T09:30+01:00" or "2h"'
HEX_TID = re.compile(r"0x[0-9a-f]{15,16}|[0-9a-f]{16}", re.IGNORECASE)
DECIMAL_TID = re.compile(r"\d{18,19}")  # as SQL shows it
AGO = re.compile(r"(\d+(?:\.\d+)?) ?([smhdw])(?: ago)?")
DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d.*")
UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
PLAUSIBLE_TIDS = range(1 << 56, 1 << 63)  # from 1931 on, so that a Unix time is not taken for a tid
# A tid is finer than a datetime. With this much added, a commit's time as a datetime includes that commit.
TICKS_PER_MICROSECOND = 72


def tid_of(moment: Moment, last: bytes) -> bytes:
    """The highest tid that belongs to a moment. `last` is the database's last tid, which may be ahead of the clock."""
    if isinstance(moment, str):
        moment = _parse(moment.strip())
    if isinstance(moment, timedelta):
        moment = datetime.now(timezone.utc) - moment
    if isinstance(moment, datetime):
        tid = _tid_at(_with_zone(moment))
    elif isinstance(moment, bytes) and len(moment) == len(last):
        tid = moment
    elif isinstance(moment, int) and moment in PLAUSIBLE_TIDS:
        tid = p64(moment)
    else:
        raise ValueError(f"{moment!r} is not a moment: give {FORMS}")
    if tid > max(last, _tid_at(datetime.now(timezone.utc))):
        raise ValueError(f"{describe(tid)} is in the future")
    return tid


def describe(tid: bytes) -> str:
    """A tid's local time with its offset, and the tid itself."""
    local = datetime.fromtimestamp(TimeStamp(tid).timeTime(), timezone.utc).astimezone()
    return f"{local.isoformat(' ', 'seconds')} (tid 0x{tid.hex()})"


def _parse(text: str) -> datetime | timedelta | int:
    if HEX_TID.fullmatch(text):
        return int(text, 16)
    if DECIMAL_TID.fullmatch(text):
        return int(text)
    if ago := AGO.fullmatch(text):
        return timedelta(**{UNITS[ago[2]]: float(ago[1])})
    if DATE_AND_TIME.fullmatch(text):
        return datetime.fromisoformat(re.sub(r" ?(Z|UTC)$", "+00:00", text).replace(" +", "+").replace(" -", "-"))
    raise ValueError(f"{text!r} is not a moment: give {FORMS}")


def _with_zone(moment: datetime) -> datetime:
    if moment.utcoffset() is not None:
        return moment
    if moment.replace(fold=0).timestamp() != moment.replace(fold=1).timestamp():
        raise ValueError(f"the clocks were changed at {moment}, so it came twice or never: give its offset from UTC")
    return moment.astimezone()


def _tid_at(moment: datetime) -> bytes:
    utc = moment.astimezone(timezone.utc)
    if not 1900 <= utc.year < 5000:
        raise ValueError(f"{moment} is {'before 1900, where tids begin' if utc.year < 1900 else 'in the future'}")
    stamp = TimeStamp(utc.year, utc.month, utc.day, utc.hour, utc.minute, utc.second + utc.microsecond / 1e6)
    tid: bytes = p64(u64(stamp.raw()) + TICKS_PER_MICROSECOND)
    return tid
