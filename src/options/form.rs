//! The forms that an option's value can take: how each is written, and its range.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use freshet_actors::SyncMode;
use freshet_storage::{Checksum, Compression, Error, Result, error};

const DAY: Duration = Duration::from_secs(86_400);

pub(super) struct Form<T> {
    /// Completes "the option … takes".
    takes: &'static str,
    read: fn(&str) -> Option<T>,
    allows: fn(&T) -> bool,
}

impl<T: Debug> Form<T> {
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
    takes: "none, normal or full",
    read: |text| {
        word(
            text,
            [("none", SyncMode::None), ("normal", SyncMode::Normal), ("full", SyncMode::Full)],
        )
    },
    allows: |_| true,
};
pub(super) const SWITCH: Form<bool> = Form { takes: "on or off", read: switch, allows: |_| true };
pub(super) const CHECKSUM: Form<Checksum> =
    Form { takes: "crc32c, xxh3 or shake256", read: |text| text.parse().ok(), allows: |_| true };
pub(super) const COMPRESSION: Form<Compression> = Form {
    takes: "none, lz4 or zstd",
    read: |text| match switch(text) {
        Some(on) => Some(if on { Compression::Lz4 } else { Compression::None }),
        None => text.parse().ok(),
    },
    allows: |_| true,
};
pub(super) const DURATION: Form<Duration> = Form {
    takes: "a duration, such as 250ms, 90s, 15m, 12h or 7d",
    read: duration,
    allows: |_| true,
};
pub(super) const INTERVAL: Form<Duration> = Form {
    takes: "a duration from 1ms to 365d, such as 90s, 15m or 12h",
    read: duration,
    allows: |interval| (Duration::from_millis(1)..=365 * DAY).contains(interval),
};
pub(super) const SIZE: Form<u64> =
    Form { takes: "a size, such as 4096, 64KB, 16MB or 2GB", read: size, allows: |_| true };
pub(super) const FILE_SIZE: Form<u64> = Form {
    takes: "a size above 0, such as 4096, 64KB, 16MB or 2GB",
    read: size,
    allows: |&bytes| bytes > 0,
};
pub(super) const MEMORY: Form<usize> = Form {
    takes: "a size of at least 1MB, as a whole number of KB, MB or GB, such as 128MB",
    read: |text| size(text)?.try_into().ok(),
    allows: |&bytes| bytes >= 1 << 20,
};
pub(super) const SEGMENT_ROWS: Form<usize> = Form {
    takes: "a number from 1 to 1048576",
    read: |text| text.parse().ok(),
    allows: |rows| (1..=1 << 20).contains(rows),
};
pub(super) const MERGE_COUNT: Form<usize> = Form {
    takes: "a number from 2 to 64",
    read: |text| text.parse().ok(),
    allows: |count| (2..=64).contains(count),
};
pub(super) const COUNT: Form<usize> =
    Form { takes: "a number above 0", read: |text| text.parse().ok(), allows: |&count| count > 0 };
pub(super) const PATH: Form<PathBuf> = Form {
    takes: "a folder",
    read: |text| Some(text.into()),
    allows: |path| !path.as_os_str().is_empty(),
};

fn word<T, const N: usize>(text: &str, words: [(&str, T); N]) -> Option<T> {
    words.into_iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| value)
}

fn switch(text: &str) -> Option<bool> {
    word(text, [("on", true), ("off", false)])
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
