//! Reading a connector's options, with errors that list the right ones.

use std::str::FromStr;

use freshetdb::Connector;

/// Options whose names are all known. No error repeats a value, which may be a misplaced secret.
pub(crate) struct Settings<'a> {
    connector: &'a Connector,
    known: &'a [&'a str],
}

impl<'a> Settings<'a> {
    pub fn new(connector: &'a Connector, known: &'a [&'a str]) -> Result<Self, String> {
        let settings = Self { connector, known };
        for (name, value) in &connector.options {
            if !known.contains(&name.as_str()) {
                return Err(settings.refusal(&format!("has no option \"{name}\"")));
            }
            if value.contains('\0') {
                return Err(format!("the option \"{name}\" cannot hold a NUL character"));
            }
        }
        Ok(settings)
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        debug_assert!(self.known.contains(&name), "{name} is not listed");
        self.connector.options.get(name).map(String::as_str)
    }

    pub fn required(&self, name: &str) -> Result<&'a str, String> {
        let given = self.text(name).filter(|text| !text.is_empty());
        given.ok_or_else(|| self.refusal(&format!("needs the option \"{name}\"")))
    }

    /// `form` ends the sentence "it must be".
    pub fn parsed<T: FromStr>(&self, name: &str, form: &str) -> Result<Option<T>, String> {
        let value = self.text(name).map(str::parse).transpose();
        value.map_err(|_| format!("the option \"{name}\" must be {form}"))
    }

    fn refusal(&self, fault: &str) -> String {
        format!("{} {fault}. Its options are {}", self.connector.kind, self.known.join(", "))
    }
}
