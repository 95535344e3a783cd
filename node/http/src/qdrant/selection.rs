//! The parts of a payload that `with_payload` includes or excludes.

use std::collections::BTreeMap;

use clewdb_protocol::Result;
use clewdb_protocol::filter::{FieldPath, Step};
use clewdb_protocol::json::{self, Json};
use clewdb_protocol::memory::{self, Buffer};

/// Paths, merged where they start alike.
#[derive(Default)]
pub(super) struct Selection {
    /// Whether a path ends here, and so covers all that is below.
    whole: bool,
    fields: BTreeMap<String, Self>,
    elements: Option<Box<Self>>,
}

impl Selection {
    pub(super) fn new(paths: &[String]) -> Result<Self> {
        let mut root = Self::default();
        'paths: for path in paths {
            let mut node = &mut root;
            for step in path.parse::<FieldPath>()?.steps() {
                // The first field brings a node of the map, and later ones their share of one.
                let entries =
                    if node.fields.is_empty() { json::map_size(1, ENTRY) } else { 3 * ENTRY };
                memory::charge(entries)?;
                node = match step {
                    Step::Key(name) => node.fields.entry(name.to_string()).or_default(),
                    Step::Each => node.elements.get_or_insert_default(),
                    // In Qdrant's selectors an index leads to its array, and picks no element.
                    Step::Index(_) => continue 'paths,
                };
            }
            node.whole = true;
        }
        Ok(root)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// Writes `value` with only what is selected below it, or only what is not.
    pub(super) fn narrow(&self, value: Json<'_>, keep: bool, out: &mut Buffer) -> Result<()> {
        let [open, close] = match value.text() {
            [b'{', ..] => [b"{", b"}"],
            [b'[', ..] => [b"[", b"]"],
            scalar => return out.push(scalar),
        };
        let members = value.members().map(|(name, value)| {
            (Some(name), name.as_str().and_then(|name| self.fields.get(&*name)), value)
        });
        let elements = value.elements().map(|value| (None, self.elements.as_deref(), value));
        out.push(open)?;
        let start = out.len();
        for (name, selection, value) in members.chain(elements) {
            let deeper = selection.filter(|selection| !selection.whole);
            if deeper.is_none() && selection.is_some() != keep {
                continue;
            }
            out.push(if out.len() > start { b"," } else { b"" })?;
            if let Some(name) = name {
                out.push(name.text()).and_then(|()| out.push(b":"))?;
            }
            match deeper {
                Some(selection) => selection.narrow(value, keep, out)?,
                None => out.push(value.text())?,
            }
        }
        out.push(close)
    }
}

const ENTRY: usize = size_of::<(String, Selection)>();
