//! The methods that run SQL, written once for the four handles.
//!
//! They are a handle's own and not a trait's, so that nothing need be imported to call them. A
//! handle supplies two more, and one that writes a third:
//!
//! ```text
//! async fn dispatch(Source, Arguments, Wanted) -> Result<Outcome>    runs a statement
//! fn validate(Source) -> Result<freshet_sql::Statement>              parses and plans one
//! async fn run_script(Source) -> Result<u64>                         runs a script
//! ```

/// The methods that read, for a handle that is borrowed as `&` or as `&mut`.
macro_rules! reading_methods {
    ($handle:ident: &$($mutable:ident)?) => { const _: () = {
        use freshet_actors::block_on;
        use $crate::statement::Wanted;
        use $crate::{FromRow, Params, Result, Rows, Sql, Statement};

        impl $handle {
            /// Runs a statement that gives rows: a query, or a write with RETURNING.
            pub fn query(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Rows> {
                block_on(self.query_async(sql, params))
            }

            /// [`query`](Self::query) as a future. The query is computed on the task that polls it,
            /// but for aggregates of large tables.
            pub async fn query_async(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Rows> {
                let outcome = self.dispatch(sql.source(), params.into_arguments(), Wanted::Rows).await;
                outcome.map(|it| it.rows()).map_err(|error| sql.source().place(error))
            }

            /// The one row of a query, as a value, a tuple or any other [`FromRow`]. No row is an
            /// error of the kind [`NoRows`](crate::ErrorKind::NoRows), and a second is an error too.
            pub fn query_one<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<T> {
                block_on(self.query_one_async(sql, params))
            }

            /// [`query_one`](Self::query_one) as a future.
            pub async fn query_one_async<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<T> {
                let row = self.query_opt_async(sql, params).await?;
                row.ok_or_else(|| freshet_storage::error!(NoRows, "the query gave no row"))
            }

            /// Like [`query_one`](Self::query_one), but it is `None` if there is no row.
            pub fn query_opt<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Option<T>> {
                block_on(self.query_opt_async(sql, params))
            }

            /// [`query_opt`](Self::query_opt) as a future.
            pub async fn query_opt_async<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Option<T>> {
                self.query_async(sql, params).await?.only().await?.as_ref().map(T::from_row).transpose()
            }

            /// All the rows of a query, each as a value, a tuple or any other [`FromRow`].
            pub fn query_as<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Vec<T>> {
                block_on(self.query_as_async(sql, params))
            }

            /// [`query_as`](Self::query_as) as a future.
            pub async fn query_as_async<T: FromRow>(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<Vec<T>> {
                self.query_async(sql, params).await?.all().await
            }

            /// Parses a statement, and checks a query or a write against the tables that are seen
            /// here. It runs nothing and never waits. Any handle can run the result.
            pub fn prepare(&$($mutable)? self, sql: &(impl Sql + ?Sized)) -> Result<Statement> {
                let source = sql.source();
                let parsed = self.validate(source).map_err(|error| source.place(error))?;
                Ok(source.prepared(parsed))
            }
        }
    }; };
}

/// The methods that write, likewise.
macro_rules! writing_methods {
    ($handle:ident: &$($mutable:ident)?) => { const _: () = {
        use freshet_actors::block_on;
        use $crate::statement::Wanted;
        use $crate::{Params, Result, Sql};

        impl $handle {
            /// Runs one statement to its end, and returns how many rows it inserted, updated or
            /// deleted. For VACUUM, that is how many old versions of rows it removed, or would
            /// remove in a DRY RUN.
            pub fn execute(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<u64> {
                block_on(self.execute_async(sql, params))
            }

            /// [`execute`](Self::execute) as a future.
            pub async fn execute_async(&$($mutable)? self, sql: &(impl Sql + ?Sized), params: impl Params) -> Result<u64> {
                let outcome = self.dispatch(sql.source(), params.into_arguments(), Wanted::Anything).await;
                outcome.map_err(|error| sql.source().place(error))?.finish().await
            }

            /// Runs statements that are separated by `;`, and returns how many rows they changed.
            ///
            /// It stops at the first error, whose [`position`](crate::Error::position) is in the
            /// script. Outside a transaction, the statements before that have been committed.
            pub fn execute_script(&$($mutable)? self, script: &(impl Sql + ?Sized)) -> Result<u64> {
                block_on(self.execute_script_async(script))
            }

            /// [`execute_script`](Self::execute_script) as a future.
            pub async fn execute_script_async(&$($mutable)? self, script: &(impl Sql + ?Sized)) -> Result<u64> {
                self.run_script(script.source()).await
            }
        }
    }; };
}

/// A `run_script` that gives each statement to the handle itself.
macro_rules! script_method {
    ($handle:ident) => {
        impl $handle {
            pub(crate) async fn run_script(
                &mut self,
                script: $crate::statement::Source<'_>,
            ) -> $crate::Result<u64> {
                let mut changed = 0;
                for statement in $crate::splitter::statements(script) {
                    changed += self.execute_async(&statement, ()).await.map_err(|error| {
                        let start = $crate::Sql::source(&statement).start();
                        let position = error.position().unwrap_or(start);
                        error.at(Some(position))
                    })?;
                }
                Ok(changed)
            }
        }
    };
}

pub(crate) use {reading_methods, script_method, writing_methods};
