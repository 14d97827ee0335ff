//! A progress bar on standard error, if that is a terminal.

use std::time::Duration;

use freshet_connectors::Progress;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

const STEPS: u64 = 1000;

/// Work that takes less than this shows no bar.
const PATIENCE: Duration = Duration::from_millis(300);

/// It is wiped when it is dropped.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        Self(ProgressBar::new(STEPS))
    }

    /// What to tell of the progress.
    pub fn watcher(&self) -> impl Fn(Progress) + Send + Sync + 'static {
        let bar = self.0.clone();
        move |Progress { rows, share, .. }| {
            if bar.is_hidden() || bar.elapsed() < PATIENCE {
                return;
            }
            let template = if share.is_some() {
                "{wide_bar} {percent:>3}%  {msg}  {elapsed}"
            } else {
                "{spinner} {msg}  {elapsed}"
            };
            bar.set_style(ProgressStyle::with_template(template).expect("the template is sound"));
            bar.set_message(if rows == 0 {
                "reading ahead".into()
            } else {
                format!("{} rows", HumanCount(rows))
            });
            bar.set_position((share.unwrap_or(0.0) * STEPS as f64) as u64);
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        if self.0.message().is_empty() { print() } else { self.0.suspend(print) }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
