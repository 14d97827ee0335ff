//! The forms that an option's value can take: how each is written, and its range.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use freshet_actors::SyncMode;
use freshet_storage::data::Value;
use freshet_storage::{Checksum, Compression, Error, Isolation, Result, ToValue, error};

const DAY: Duration = Duration::from_secs(86_400);
pub(super) const MILLISECOND: Duration = Duration::from_millis(1);
/// Each mode's place here is its number.
pub(super) const SYNC_MODES: [(&str, SyncMode); 3] =
    [("none", SyncMode::None), ("normal", SyncMode::Normal), ("full", SyncMode::Full)];
/// A level is shown under its first name.
const LEVELS: [(&str, Isolation); 5] = [
    ("read_committed", Isolation::ReadCommitted),
    ("snapshot", Isolation::Snapshot),
    ("serializable", Isolation::Serializable),
    ("read_uncommitted", Isolation::ReadCommitted),
    ("repeatable_read", Isolation::Snapshot),
];

pub(super) struct Form<T> {
    /// Completes "the option … takes".
    takes: &'static str,
    read: fn(&str) -> Option<T>,
    allows: fn(&T) -> bool,
    /// What PRAGMA gives. As text, it reads as the same value.
    show: fn(T) -> Value,
}

impl<T: Debug + Default> Form<T> {
    pub fn show(&self, value: Option<T>) -> Value {
        (self.show)(value.unwrap_or_default())
    }

    pub fn parse(&self, option: &str, text: &str) -> Result<T> {
        (self.read)(text).filter(self.allows).ok_or_else(|| self.refuse(option, text))
    }

    pub fn check(&self, option: &str, value: &T) -> Result<()> {
        if (self.allows)(value) { Ok(()) } else { Err(self.refuse(option, value)) }
    }

    fn refuse(&self, option: &str, given: impl Debug) -> Error {
        error!(InvalidArgument, "the option {option} takes {}, and not {given:?}", self.takes)
    }
}

pub(super) const SYNC_MODE: Form<SyncMode> = Form {
    takes: "none, normal or full, or 0, 1 or 2",
    read: |text| {
        let numbered = || Some(SYNC_MODES.get(text.parse::<usize>().ok()?)?.1);
        word(text, SYNC_MODES).or(word(text, [("off", SyncMode::None)])).or_else(numbered)
    },
    allows: |_| true,
    show: |mode| name_of(mode, SYNC_MODES),
};
pub(super) const ISOLATION: Form<Isolation> = Form {
    takes: "read_committed, snapshot or serializable",
    read: |text| word(&text.replace(' ', "_"), LEVELS),
    allows: |_| true,
    show: |level| name_of(level, LEVELS),
};
pub(super) const SWITCH: Form<bool> =
    Form { takes: "on or off", read: switch, allows: |_| true, show: Value::Boolean };
pub(super) const CHECKSUM: Form<Checksum> = Form {
    takes: "crc32c, xxh3 or shake256",
    read: |text| text.parse().ok(),
    allows: |_| true,
    show: variant,
};
pub(super) const COMPRESSION: Form<Compression> = Form {
    takes: "none, lz4 or zstd",
    read: |text| match switch(text) {
        Some(on) => Some(if on { Compression::Lz4 } else { Compression::None }),
        None => text.parse().ok(),
    },
    allows: |_| true,
    show: variant,
};
pub(super) const DURATION: Form<Duration> = Form {
    takes: "a duration, such as 250ms, 90s, 15m, 12h or 7d",
    read: duration,
    allows: |_| true,
    show: |duration| in_units(duration, Duration::from_secs(1)),
};
pub(super) const INTERVAL: Form<Duration> = Form {
    takes: "a duration from 1ms to 365d, such as 90s, 15m or 12h",
    allows: |interval| (MILLISECOND..=365 * DAY).contains(interval),
    ..DURATION
};
pub(super) const SCHEDULE: Form<Duration> = Form {
    takes: "0, or a duration from 1ms to 365d, such as 90s, 15m or 12h",
    allows: |interval| interval.is_zero() || (INTERVAL.allows)(interval),
    ..DURATION
};
/// As in PostgreSQL, a bare number counts milliseconds.
pub(super) const TIMEOUT: Form<Duration> = Form {
    takes: "0, or a duration from 1ms to 365d, such as 250ms or 30s",
    read: |text| duration(&format!("{text}ms")).or_else(|| duration(text)),
    show: |duration| in_units(duration, MILLISECOND),
    ..SCHEDULE
};
pub(super) const SIZE: Form<u64> = Form {
    takes: "a size, such as 4096, 64KB, 16MB or 2GB",
    read: size,
    allows: |_| true,
    show: number,
};
pub(super) const FILE_SIZE: Form<u64> = Form {
    takes: "a size above 0, such as 4096, 64KB, 16MB or 2GB",
    allows: |&bytes| bytes > 0,
    ..SIZE
};
pub(super) const MEMORY: Form<usize> = Form {
    takes: "a size of at least 1MB, as a whole number of KB, MB or GB, such as 128MB",
    read: |text| size(text)?.try_into().ok(),
    allows: |&bytes| bytes >= 1 << 20,
    show: number,
};
pub(super) const COUNT: Form<usize> = Form {
    takes: "a number above 0",
    read: |text| text.parse().ok(),
    allows: |&count| count > 0,
    show: number,
};
pub(super) const SEGMENT_ROWS: Form<usize> = Form {
    takes: "a number from 1 to 1048576",
    allows: |rows| (1..=1 << 20).contains(rows),
    ..COUNT
};
pub(super) const MERGE_COUNT: Form<usize> =
    Form { takes: "a number from 2 to 64", allows: |count| (2..=64).contains(count), ..COUNT };
pub(super) const SEED: Form<Option<u64>> = Form {
    takes: "a number from 0 to 18446744073709551615",
    read: |text| word(text, [("null", None)]).or_else(|| text.parse().ok().map(Some)),
    allows: |_| true,
    show: |seed| seed.to_value().unwrap_or_default(),
};
pub(super) const PATH: Form<PathBuf> = Form {
    takes: "a folder",
    read: |text| Some(text.into()),
    allows: |path| !path.as_os_str().is_empty(),
    show: |path| Some(path.display().to_string()).filter(|path| !path.is_empty()).into(),
};

fn name_of<T: PartialEq, const N: usize>(value: T, words: [(&str, T); N]) -> Value {
    words.into_iter().find(|(_, named)| *named == value).map(|(word, _)| word).into()
}

fn variant(value: impl Debug) -> Value {
    format!("{value:?}").to_lowercase().into()
}

fn number(number: impl TryInto<i64>) -> Value {
    number.try_into().unwrap_or(i64::MAX).into()
}

/// An INTEGER if the number of units is whole, and otherwise a FLOAT.
pub(super) fn in_units(duration: Duration, unit: Duration) -> Value {
    match duration.as_nanos() % unit.as_nanos() {
        0 => number(duration.as_nanos() / unit.as_nanos()),
        _ => duration.div_duration_f64(unit).into(),
    }
}

fn word<T, const N: usize>(text: &str, words: [(&str, T); N]) -> Option<T> {
    words.into_iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| value)
}

pub(crate) fn switch(text: &str) -> Option<bool> {
    let on = [("on", true), ("true", true), ("yes", true), ("1", true)];
    word(text, on).or(word(text, [("off", false), ("false", false), ("no", false), ("0", false)]))
}

/// A number, and the unit after it.
fn quantity(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

fn size(text: &str) -> Option<u64> {
    let (number, unit) = quantity(text);
    let power = word(unit, [("", 0), ("KB", 10), ("MB", 20), ("GB", 30), ("TB", 40)])?;
    number.parse::<u64>().ok()?.checked_mul(1 << power)
}

fn duration(text: &str) -> Option<Duration> {
    let (number, unit) = quantity(text);
    // In lower case only, since 1M could be taken for a month.
    let milliseconds = match unit {
        "ms" => 1.0,
        "" | "s" => 1e3,
        "m" => 60e3,
        "h" => 3_600e3,
        "d" => 86_400e3,
        _ => return None,
    };
    Duration::try_from_secs_f64(number.parse::<f64>().ok()? * milliseconds / 1e3).ok()
}
