//! `LIKE pattern ESCAPE character`. DataFusion knows only the backslash, so a call writes the pattern
//! with that. The optimiser folds the call if both are constants.

use std::sync::Arc;

use arrow::array::{AsArray, StringArray};
use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use freshet_storage::bail;
use freshet_storage::data::SqlType;

use super::build::refuse;
use super::operands::{convert, type_of};
use crate::error::external;

/// The pattern that means the same with no ESCAPE.
pub(super) fn pattern(pattern: Expr, escape: Expr, schema: &DFSchema) -> Result<Expr> {
    let mut operands = vec![pattern, escape];
    for operand in &mut operands {
        if let Some(other) = type_of(operand, schema).filter(|&given| given != SqlType::Text) {
            refuse!(TypeMismatch, "LIKE takes TEXT, not {other}. Convert it with CAST");
        }
        convert(operand, SqlType::Text, schema);
    }
    Ok(ScalarUDF::from(LikeEscape(Signature::any(2, Volatility::Immutable))).call(operands))
}

fn with_backslashes(pattern: &str, escape: &str) -> freshet_storage::Result<String> {
    if escape.chars().nth(1).is_some() {
        bail!(InvalidArgument, "the ESCAPE of LIKE must be one character, or empty");
    }
    let (escape, mut rest, mut written) = (escape.chars().next(), pattern.chars(), String::new());
    while let Some(next) = rest.next() {
        let is_escaped = Some(next) == escape;
        let Some(character) = (if is_escaped { rest.next() } else { Some(next) }) else {
            bail!(InvalidArgument, "a pattern of LIKE must not end with its escape character");
        };
        if character == '\\' || is_escaped && matches!(character, '%' | '_') {
            written.push('\\');
        }
        written.push(character);
    }
    Ok(written)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct LikeEscape(Signature);

impl ScalarUDFImpl for LikeEscape {
    fn name(&self) -> &str {
        "like_escape"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let patterns = call.args[0].to_array(call.number_rows)?;
        let escapes = call.args[1].to_array(call.number_rows)?;
        let pairs = patterns.as_string::<i32>().iter().zip(escapes.as_string::<i32>().iter());
        let written = pairs.map(|(pattern, escape)| {
            pattern.zip(escape).map(|(given, escape)| with_backslashes(given, escape)).transpose()
        });
        let written: freshet_storage::Result<StringArray> = written.collect();
        Ok(ColumnarValue::Array(Arc::new(written.map_err(external)?)))
    }
}
