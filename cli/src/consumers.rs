//! `freshet consumers`.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use clap::{Args, Subcommand};
use freshetdb::Position;

use crate::connection::Answer;
use crate::output::Format;
use crate::{Location, Result};

#[derive(Args)]
pub struct Consumers {
    #[command(flatten)]
    location: Location,
    /// How to print the list
    #[arg(long, value_enum, default_value_t, global = true)]
    format: Format,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Show each consumer with its position and its lag. This is the default
    List,
    /// Have a consumer resume after a position
    Move { name: String, position: Position },
    /// Have a consumer begin with a new snapshot
    Reset { name: String },
    /// Forget a consumer, and keep no more log for it
    Drop { name: String },
}

impl Consumers {
    pub fn run(self) -> Result<ExitCode> {
        let action = self.action.unwrap_or(Action::List);
        self.location.with_existing(|database| {
            match action {
                Action::List => {
                    let rows = database
                        .query("SELECT * FROM information_schema.consumers ORDER BY name", ())?;
                    self.format.print(
                        Answer::Rows(rows.into()),
                        io::stdout().is_terminal(),
                        &mut io::stdout(),
                    )?;
                }
                Action::Move { name, position } => database.move_consumer(&name, position)?,
                Action::Reset { name } => database.reset_consumer(&name)?,
                Action::Drop { name } => database.drop_consumer(&name)?,
            }
            Ok(ExitCode::SUCCESS)
        })
    }
}
