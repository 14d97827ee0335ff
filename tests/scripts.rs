//! The sqllogictest scripts in `scripts/`. The statement `reopen` restarts the database.

use freshetdb::{Database, Error, Outcome, Session};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

struct Connection {
    open: Option<(Database, Session)>,
    folder: tempfile::TempDir,
}

impl DB for Connection {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        if sql == "reopen" {
            return self
                .open
                .take()
                .map_or(Ok(()), |(db, _)| db.close())
                .map(|()| DBOutput::StatementComplete(0));
        }
        let (_, session) = self.open.get_or_insert_with(|| {
            let db = Database::open(self.folder.path()).unwrap();
            (db.clone(), db.session())
        });
        Ok(match session.run(sql, ())? {
            Outcome::Rows(rows) => DBOutput::Rows {
                types: vec![DefaultColumnType::Any; rows.columns().len()],
                rows: rows
                    .map(|row| row.unwrap().values().iter().map(ToString::to_string).collect())
                    .collect(),
            },
            Outcome::Changed(count) => DBOutput::StatementComplete(count),
            other => panic!("{other:?}"),
        })
    }

    fn error_sql_state(error: &Error) -> Option<String> {
        Some(error.sqlstate().into())
    }
}

/// Runs a script in `scripts/` on a new database.
pub fn run_script(name: &str) {
    let connect = || async { Ok(Connection { open: None, folder: tempfile::tempdir().unwrap() }) };
    let path = format!("{}/scripts/{name}.slt", env!("CARGO_MANIFEST_DIR"));
    Runner::new(connect).run_file(path).unwrap_or_else(|error| panic!("{}", error.display(false)));
}

/// A test for each of some scripts in a folder of `scripts/`.
macro_rules! scripts {
    ($folder:literal: $($name:ident)*) => {$(
        #[test]
        fn $name() {
            $crate::scripts::run_script(concat!($folder, "/", stringify!($name)));
        }
    )*};
}
pub(crate) use scripts;

scripts!(".": errors point_plans views);
