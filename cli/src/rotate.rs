//! `freshet rotate-key`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Args;

use crate::key::NewKey;
use crate::{Location, Result};

#[derive(Args)]
pub struct RotateKey {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    new: NewKey,
}

impl RotateKey {
    pub fn run(self) -> Result<ExitCode> {
        let key = self.new.read()?;
        self.location.with_existing(|database| {
            database.rotate_key(key)?;
            writeln!(io::stdout(), "The new key is in force. Earlier backups keep the old one.")?;
            Ok(ExitCode::SUCCESS)
        })
    }
}
