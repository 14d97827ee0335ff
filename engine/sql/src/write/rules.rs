//! A table's defaults and its rules for single rows, compiled once for each of its definitions.

use arrow::array::{AsArray, BooleanArray};
use freshet_storage::data::{Batch, Key, SqlType, Value, Zeros, cast_array};
use freshet_storage::store::{Catalog, Relation};
use freshet_storage::{
    Check, Column, ColumnDefault, Definition, Error, Result, Rule, Transitions, bail, error,
};

use super::declare::{check_text, value_of};
use super::formula::Formula;
use super::keys::describe;

#[derive(Default)]
pub(super) struct Rules {
    /// The columns that have a default, by place.
    pub defaults: Vec<(usize, Fallback)>,
    pub checks: Vec<RowCheck>,
    pub moves: Vec<Moves>,
    /// The places of the columns of its unique indexes and foreign keys.
    pub watched: Vec<usize>,
    pub is_immutable: bool,
}

/// What a column takes when it is given no value.
pub(super) enum Fallback {
    Constant(Value),
    Computed(Formula),
    Counter { is_always: bool },
}

pub(super) struct RowCheck {
    pub name: String,
    declared: Check,
    places: Vec<usize>,
    formula: Formula,
}

/// The moves that a column may make.
pub(super) struct Moves {
    name: String,
    pub place: usize,
    allowed: Vec<(Value, Value)>,
}

impl Rules {
    pub fn of<'r>(table: &'r Relation, catalog: &Catalog) -> Result<&'r Self> {
        let compiled = match table.compiled.get() {
            Some(compiled) => compiled,
            None => {
                let rules = Self::compile(&table.definition, catalog)?;
                table.compiled.get_or_init(|| Box::new(rules))
            }
        };
        Ok(compiled.downcast_ref().expect("nothing else is kept there"))
    }

    fn compile(table: &Definition, catalog: &Catalog) -> Result<Self> {
        let mut rules = Self { is_immutable: table.stream.is_some(), ..Self::default() };
        for (place, column) in table.columns.iter().enumerate() {
            let fallback = match column.default() {
                None => continue,
                Some(ColumnDefault::Counter(counter)) => {
                    Fallback::Counter { is_always: counter.is_always }
                }
                Some(ColumnDefault::Expression(sql)) => {
                    let formula = Formula::of_text(sql, &[], catalog)?;
                    // A value that no longer fits its column fails only the rows that take it.
                    let varies = formula.is_timed || formula.is_volatile;
                    match (!varies).then(|| value_of(&formula, column, 0)) {
                        Some(Ok(value)) => Fallback::Constant(value),
                        _ => Fallback::Computed(formula),
                    }
                }
            };
            rules.defaults.push((place, fallback));
        }
        for constraint in &table.constraints {
            let name = constraint.name.clone();
            match &constraint.rule {
                Rule::Check(check) => {
                    let (places, formula) = compile_check(check, table, catalog)?;
                    rules.checks.push(RowCheck { name, declared: check.clone(), places, formula });
                }
                Rule::Transitions(moves) => rules.moves.push(Moves::compile(name, moves, table)?),
                Rule::ForeignKey(key) => {
                    rules.watched.extend(table.places_of(key.columns.iter().copied()))
                }
                Rule::Immutable => rules.is_immutable = true,
                Rule::PrimaryKey | Rule::Unique => {}
            }
        }
        let unique = table.indexes.iter().filter(|index| index.is_unique);
        rules.watched.extend(unique.flat_map(|index| table.places_of(index.column_ids())));
        Ok(rules)
    }
}

/// The places of the columns that a CHECK reads, and its formula over those alone.
pub(super) fn compile_check(
    check: &Check,
    table: &Definition,
    catalog: &Catalog,
) -> Result<(Vec<usize>, Formula)> {
    let places = table.places_of(check.columns.iter().map(|(_, id)| *id));
    let column = |(at, (name, _)): (usize, &(String, _))| {
        Column::new(at, name, table.columns[places[at]].sql_type())
    };
    let columns: Vec<_> = check.columns.iter().enumerate().map(column).collect();
    Formula::of_text(&check.sql, &columns, catalog).map(|formula| (places, formula))
}

impl RowCheck {
    /// Whether a row that passed could fail once these columns are assigned.
    pub fn depends_on(&self, assigned: &[usize]) -> bool {
        let Formula { is_timed, is_volatile, .. } = self.formula;
        is_timed || is_volatile || self.places.iter().any(|place| assigned.contains(place))
    }

    /// Its value for each row. Only false fails.
    pub fn verdicts(&self, rows: &Batch, now: i64) -> Result<BooleanArray> {
        let given = |at: usize| rows.column(self.places[at]).clone();
        let verdicts = self.formula.evaluate(given, rows.len(), now);
        let verdicts = verdicts
            .map_err(|error| error.within(format_args!("check constraint \"{}\"", self.name)))?;
        Ok(cast_array(&verdicts[0], SqlType::Boolean)?.as_boolean().clone())
    }

    pub fn enforce(&self, table: &Definition, rows: &Batch, now: i64) -> Result<()> {
        let verdicts = self.verdicts(rows, now)?;
        let Some(row) = verdicts.iter().position(|verdict| verdict == Some(false)) else {
            return Ok(());
        };
        let (name, text) = (&self.name, check_text(&self.declared, table)?);
        let all: Vec<_> = (0..table.columns.len()).collect();
        let shown = if self.places.is_empty() { &all } else { &self.places };
        Err(error!(
            Check,
            "a row of \"{}\" with {} breaks the check constraint \"{name}\": {text:.200}",
            table.name,
            describe(table, shown, rows, row)
        )
        .at_row(row))
    }
}

impl Moves {
    fn compile(name: String, declared: &Transitions, table: &Definition) -> Result<Self> {
        let place = table.places_of([declared.column])[0];
        let state = |text: &str| table.columns[place].sql_type().parse(text);
        let allowed = declared.allowed.iter().map(|(from, to)| Ok((state(from)?, state(to)?)));
        Ok(Self { name, place, allowed: allowed.collect::<Result<_>>()? })
    }

    /// Checks each row's move. NULL is no state yet, so from there any may be entered.
    pub fn enforce(&self, table: &Definition, before: &Batch, after: &Batch) -> Result<()> {
        let key = |state: &Value| Key::of([state], Zeros::Equal);
        let allowed: Vec<_> = self.allowed.iter().map(|(from, to)| (key(from), key(to))).collect();
        let [from, to] =
            [before, after].map(|rows| Key::of_batch(rows, &[self.place], Zeros::Equal));
        let null = key(&Value::Null);
        let is_refused =
            |step: (Key, Key)| step.0 != step.1 && step.0 != null && !allowed.contains(&step);
        let Some(row) = from.into_iter().zip(to).position(is_refused) else { return Ok(()) };
        let (from, to) = (before.value(row, self.place), after.value(row, self.place));
        let next = self.allowed.iter().filter(|(state, _)| key(state) == key(&from));
        let next: Vec<_> = next.map(|(_, state)| state.to_string()).collect();
        let advice = match next.is_empty() {
            true => format!("{:.200} is a final state", from.to_string()),
            false => format!("It may go to {}", next.join(" or ")),
        };
        bail!(
            Check,
            "column \"{}\" of \"{}\" cannot go from {:.200} to {:.200} under the constraint \"{}\". {advice}",
            table.columns[self.place].name(),
            table.name,
            from.to_string(),
            to.to_string(),
            self.name
        )
    }
}

/// Refuses to update or delete the rows of an immutable table or of a stream.
pub(crate) fn refuse_if_immutable(table: &Definition) -> Result<()> {
    table.refuse_if_stream()?;
    match table.constraints.iter().find(|constraint| constraint.rule == Rule::Immutable) {
        Some(constraint) => bail!(
            Forbidden,
            "\"{}\" is immutable under the constraint \"{}\": rows can be inserted, and not updated or deleted",
            table.name,
            constraint.name
        ),
        None => Ok(()),
    }
}

/// The error for a value that is given to a column that is GENERATED ALWAYS.
pub(crate) fn refuse_explicit(table: &Definition, place: usize) -> Error {
    error!(
        GeneratedAlways,
        "column \"{}\" of \"{}\" is GENERATED ALWAYS, and takes no value. Leave it out, or write DEFAULT",
        table.columns[place].name(),
        table.name
    )
}
