//! REFRESH and EXPLAIN of a materialized view.

use freshet_storage::{Result, bail};

use super::reader::Reader;
use crate::ddl::syntax::Ddl;
use crate::text::{Tokens, is_word};

/// Whether a statement is an EXPLAIN of a view, and not of a query or a write.
pub(super) fn is_explained(tokens: &Tokens) -> bool {
    let mut code = tokens.code();
    code.next().is_some_and(|first| is_word(first, "explain"))
        && code.next().is_some_and(|next| is_word(next, "materialized") || is_word(next, "create"))
}

impl Reader {
    pub(super) fn refresh(&mut self) -> Result<Ddl> {
        self.expect("refresh materialized view")?;
        // No view is filled under a lock.
        self.take("concurrently");
        let name = self.relation()?;
        if self.sees("with no data") {
            bail!(Unsupported, "WITH NO DATA is not supported, as a view is always current");
        }
        self.take("with data");
        Ok(Ddl::RefreshView(name))
    }

    pub(super) fn explain(&mut self) -> Result<Ddl> {
        self.expect("explain")?;
        if !self.sees("create") {
            self.expect("materialized view")?;
            return self.relation().map(Ddl::ExplainView);
        }
        match self.create()? {
            Ddl::CreateView(create) if create.is_materialized => Ok(Ddl::ExplainNewView(create)),
            _ => bail!(Unsupported, "EXPLAIN CREATE takes only a MATERIALIZED VIEW"),
        }
    }
}
