//! The second names by which collections can be reached.

use std::collections::HashSet;

use clewdb_protocol::{AliasChange, CollectionInfo, ErrorKind, Result};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::Call;

/// How often changes are tried again while others keep removing the aliases that they delete.
const RETRIES: usize = 8;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ChangeAliases {
    actions: Vec<AliasAction>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
enum AliasAction {
    #[serde(rename = "create_alias")]
    Create { collection_name: String, alias_name: String },
    #[serde(rename = "delete_alias")]
    Delete { alias_name: String },
    #[serde(rename = "rename_alias")]
    Rename { old_alias_name: String, new_alias_name: String },
}

pub(super) async fn change(call: Call, request: ChangeAliases) -> Result<bool> {
    let changes = request.actions.into_iter().map(|action| match action {
        AliasAction::Create { collection_name, alias_name } => {
            AliasChange::Set { alias: alias_name, collection: collection_name }
        }
        AliasAction::Delete { alias_name } => AliasChange::Remove(alias_name),
        AliasAction::Rename { old_alias_name, new_alias_name } => {
            AliasChange::Rename { from: old_alias_name, to: new_alias_name }
        }
    });
    let asked: Vec<_> = changes.collect();
    let (mut changes, mut retries) = (asked.clone(), 0..RETRIES);
    // In Qdrant, deleting an alias that does not exist is no error. Here it undoes all the changes,
    // so they are tried again without it. Looking first could miss an alias that is very new.
    loop {
        let refusal = match call.database.change_aliases(changes.clone()).await {
            Err(error) if error.kind() == ErrorKind::NotFound => error,
            outcome => return outcome.map(|()| true),
        };
        let needed = without_absent_deletions(&asked, call.database.collections().await?);
        if needed.is_empty() {
            return Ok(true);
        }
        if needed == changes || retries.next().is_none() {
            return Err(refusal);
        }
        changes = needed;
    }
}

fn without_absent_deletions(
    changes: &[AliasChange],
    collections: Vec<CollectionInfo>,
) -> Vec<AliasChange> {
    let mut aliases: HashSet<_> = collections.into_iter().flat_map(|info| info.aliases).collect();
    let is_needed = |change: &&AliasChange| {
        match change {
            AliasChange::Remove(alias) => return aliases.remove(alias),
            AliasChange::Set { alias, .. } => _ = aliases.insert(alias.clone()),
            AliasChange::Rename { from, to } => {
                aliases.remove(from);
                aliases.insert(to.clone());
            }
            _ => {}
        }
        true
    };
    changes.iter().filter(is_needed).cloned().collect()
}

pub(super) async fn list(call: Call) -> Result<Value> {
    Ok(listing(&call.database.collections().await?))
}

pub(super) async fn of_collection(call: Call) -> Result<Value> {
    call.open().await?;
    let mut collections = call.database.collections().await?;
    collections.retain(|info| info.name == call.collection);
    Ok(listing(&collections))
}

fn listing(collections: &[CollectionInfo]) -> Value {
    let aliases = collections.iter().flat_map(|info| {
        let entry = |alias| json!({ "alias_name": alias, "collection_name": info.name });
        info.aliases.iter().map(entry)
    });
    json!({ "aliases": Value::from_iter(aliases) })
}
