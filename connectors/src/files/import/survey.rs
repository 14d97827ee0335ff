//! A pass over a file that writes nothing, to find the columns of a new table.

use freshetdb::SqlType;

use super::Import;
use super::load::BATCH_ROWS;
use crate::files::Result;
use crate::files::read::{Record, Records};
use crate::files::spelling::{Profile, Tally};

#[derive(Default)]
pub struct Survey {
    pub names: Vec<String>,
    pub types: Vec<SqlType>,
    pub tallies: Vec<Option<Tally>>,
    pub notes: Vec<String>,
}

/// Shows `visit` each sound record until it has seen enough, and says whether it has seen all.
pub fn read_ahead(
    options: &Import,
    records: &mut Records,
    mut visit: impl FnMut(&Record) -> bool,
) -> Result<bool> {
    let (mut record, mut count) = (Record::default(), 0);
    while records.read(&mut record)? {
        if record.fault.is_none() && visit(&record) {
            return Ok(false);
        }
        count += 1;
        if count % BATCH_ROWS == 0 {
            options.watcher.tell(0, records.text.share());
        }
    }
    Ok(true)
}

pub fn run(options: &Import, mut records: Records) -> Result<Survey> {
    let (delimiter, new) = (records.delimiter(), || Profile::new(&options.spelling));
    let (mut profiles, telling) = (Vec::new(), delimiter.filter(|_| records.are_quotes_telling()));
    read_ahead(options, &mut records, |record| {
        profiles.resize_with(profiles.len().max(record.width()), new);
        for (place, profile) in profiles.iter_mut().enumerate().take(record.width()) {
            let (kind, text) = record.field(place);
            profile.add(kind, text, record.line, telling);
        }
        false
    })?;
    profiles.resize_with(records.names().len(), new);
    let all = Vec::from_iter(profiles.iter_mut().filter_map(|profile| profile.tally().cloned()));
    let mut survey = Survey { names: records.names().to_vec(), ..Survey::default() };
    for (place, (name, mut profile)) in records.names().iter().zip(profiles).enumerate() {
        let declared = records.declared_type(place);
        if declared.is_none() {
            let decided =
                profile.tally().map_or(Ok(()), |tally| tally.decide(&all, delimiter, false));
            decided.map_err(|error| error.in_column(name))?;
            survey
                .notes
                .extend(profile.surprise().map(|why| format!("column \"{name}\" is TEXT {why}")));
        }
        survey.types.push(declared.unwrap_or(profile.sql_type()));
        survey.tallies.push(profile.tally().filter(|_| declared.is_none()).cloned());
    }
    Ok(survey)
}
