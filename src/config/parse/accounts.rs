//! Looks up the users and groups that a file names, and notes those that are missing.

use super::document::{Result, Value};
use crate::config::principals::{Principal, PrincipalKind, Principals, Unknown};
use crate::config::{By, ConfigError, Member};

#[derive(Default)]
pub struct Accounts {
    principals: Principals,
    /// One for each mention of a name that stands for nobody.
    pub missing: Vec<ConfigError>,
}

impl Accounts {
    /// Those whom `name`, which is the text of `item` or a part of it, stands for.
    pub fn find(&mut self, item: Value, kind: PrincipalKind, name: &str) -> Result<Vec<Principal>> {
        let found = self.principals.find(kind, name);
        let found = self.unless_missing(found, |cause| item.refusal(&cause));
        Ok(found?.unwrap_or_default())
    }

    /// Whom the child in `section` is for, whose name ends in `word`.
    pub fn member(&mut self, section: Value, by: By, word: &str) -> Result<Option<Member>> {
        let found = by.member(word, &mut self.principals);
        self.unless_missing(found, |cause| {
            section.error(format!("class `{}`: {cause}", section.key))
        })
    }

    fn unless_missing<T>(
        &mut self,
        found: std::result::Result<T, Unknown>,
        error: impl Fn(String) -> ConfigError,
    ) -> Result<Option<T>> {
        match found {
            Ok(found) => Ok(Some(found)),
            Err(Unknown::Malformed(cause)) => Err(error(cause)),
            Err(Unknown::Missing(cause)) => {
                self.missing.push(error(cause));
                Ok(None)
            }
        }
    }
}
