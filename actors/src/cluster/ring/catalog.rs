//! The collections and their aliases. A name means one thing, and no alias is left dangling.

use std::collections::BTreeMap;
use std::sync::Arc;

use clewdb_protocol::{AliasChange, Error, Result, Schema, SchemaChange, limits};
use serde::{Deserialize, Serialize};

use crate::search::CollectionId;

/// A collection, as the cluster map has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Collection {
    pub id: CollectionId,
    pub name: String,
    pub schema: Arc<Schema>,
}

/// The part of the cluster map that names collections.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    /// Sorted by name.
    collections: Vec<Collection>,
    /// From each alias to a collection's own name.
    aliases: BTreeMap<String, String>,
}

impl Catalog {
    /// Every collection, by name.
    pub fn collections(&self) -> &[Collection] {
        &self.collections
    }

    pub fn by_id(&self, id: CollectionId) -> Option<&Collection> {
        self.collections.iter().find(|collection| collection.id == id)
    }

    /// The aliases of the collection called `name`.
    pub fn aliases_of(&self, name: &str) -> Vec<String> {
        let aliases = self.aliases.iter().filter(|(_, target)| *target == name);
        aliases.map(|(alias, _)| alias.clone()).collect()
    }

    pub(super) fn resolve(&self, name_or_alias: &str) -> Result<&Collection> {
        self.locate(name_or_alias).map(|index| &self.collections[index])
    }

    pub(super) fn create(&mut self, id: CollectionId, name: &str, schema: &Schema) -> Result<()> {
        limits::check_name("the collection's name", name)?;
        schema.validate()?;
        match self.position(name) {
            Err(index) if !self.aliases.contains_key(name) => {
                let collection =
                    Collection { id, name: name.into(), schema: schema.clone().into() };
                self.collections.insert(index, collection);
                Ok(())
            }
            _ => Err(taken(name)),
        }
    }

    /// An alias is not enough here: whoever gives one may not know what is behind it.
    pub(super) fn drop(&mut self, name: &str) -> Result<()> {
        if let Some(target) = self.aliases.get(name) {
            return Err(Error::invalid(format!(
                "{name:?} is an alias of {target:?}; remove the alias, or drop the collection by \
                 its own name"
            )));
        }
        self.collections.remove(self.locate(name)?);
        self.aliases.retain(|_, target| target != name);
        Ok(())
    }

    pub(super) fn alter(&mut self, name_or_alias: &str, change: &SchemaChange) -> Result<()> {
        let index = self.locate(name_or_alias)?;
        let schema = &mut self.collections[index].schema;
        *schema = Arc::new(Schema::clone(schema).changed(change.clone())?);
        Ok(())
    }

    pub(super) fn change_alias(&mut self, change: &AliasChange) -> Result<()> {
        match change {
            AliasChange::Set { alias, collection } => {
                let target = self.resolve(collection)?.name.clone();
                self.set_alias(alias, target)
            }
            AliasChange::Remove(alias) => self.take_alias(alias).map(drop),
            AliasChange::Rename { from, to } => {
                let target = self.take_alias(from)?;
                self.set_alias(to, target)
            }
            _ => Err(Error::unsupported("this node does not know that change of an alias")),
        }
    }

    fn set_alias(&mut self, alias: &str, target: String) -> Result<()> {
        limits::check_name("the alias", alias)?;
        if self.position(alias).is_ok() {
            return Err(taken(alias));
        }
        self.aliases.insert(alias.into(), target);
        Ok(())
    }

    fn take_alias(&mut self, alias: &str) -> Result<String> {
        let target = self.aliases.remove(alias);
        target.ok_or_else(|| Error::not_found(format!("there is no alias {alias:?}")))
    }

    fn position(&self, name: &str) -> Result<usize, usize> {
        self.collections.binary_search_by(|collection| collection.name.as_str().cmp(name))
    }

    fn locate(&self, name_or_alias: &str) -> Result<usize> {
        let name = self.aliases.get(name_or_alias).map_or(name_or_alias, String::as_str);
        self.position(name).map_err(|_| {
            Error::not_found(format!(
                "there is no collection {name_or_alias:?}; `collection list` shows those there are"
            ))
        })
    }
}

fn taken(name: &str) -> Error {
    Error::conflict(format!(
        "a collection or alias called {name:?} already exists; choose another name, or drop it first"
    ))
}
