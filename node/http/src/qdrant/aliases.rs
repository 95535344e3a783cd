//! The second names by which collections can be reached.

use clewdb_protocol::{AliasChange, CollectionInfo, Result};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::call::Call;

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
    call.database.change_aliases(changes).await.map(|()| true)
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
