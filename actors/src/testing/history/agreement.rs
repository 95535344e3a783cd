//! Compares views that must be equal once writes have stopped: one replica's with another's, or a
//! search's with the records'.

use bytes::Bytes;

/// The keys and values that one witness shows.
#[derive(Clone, Debug)]
pub struct View {
    witness: String,
    /// Sorted. A key that is shown twice is kept twice.
    entries: Vec<(Bytes, Bytes)>,
}

impl View {
    pub fn new(
        witness: impl Into<String>,
        entries: impl IntoIterator<Item = (impl Into<Bytes>, impl Into<Bytes>)>,
    ) -> Self {
        let entries = entries.into_iter().map(|(key, value)| (key.into(), value.into()));
        let mut view = Self { witness: witness.into(), entries: entries.collect() };
        view.entries.sort();
        view
    }

    fn testimony(&self, key: &Bytes) -> (String, Vec<Bytes>) {
        let values = self.entries.iter().filter(|(other, _)| other == key);
        (self.witness.clone(), values.map(|(_, value)| value.clone()).collect())
    }
}

/// Two witnesses, and what each shows for one key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("for {key:?}, {} shows {:?} and {} shows {:?}", one.0, one.1, other.0, other.1)]
pub struct Disagreement {
    pub key: Bytes,
    pub one: (String, Vec<Bytes>),
    pub other: (String, Vec<Bytes>),
}

/// Finds a key on which two of `views` differ.
pub fn agree(views: &[View]) -> Result<(), Box<Disagreement>> {
    for (one, other) in views.iter().zip(views.iter().skip(1)) {
        let alike = one.entries.iter().zip(&other.entries).take_while(|(a, b)| a == b).count();
        if let Some((key, _)) = [one, other].iter().filter_map(|view| view.entries.get(alike)).min()
        {
            let (one, other) = (one.testimony(key), other.testimony(key));
            return Err(Box::new(Disagreement { key: key.clone(), one, other }));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_different_or_repeated_entry_is_named_and_order_does_not_matter() {
        let differs = |entries: &[(&'static str, &'static str)]| {
            let right = View::new("right", [("a", "1"), ("b", "2")]);
            let views = [right.clone(), right, View::new("other", entries.iter().copied())];
            agree(&views).err().map(|disagreement| disagreement.key)
        };
        assert_eq!(differs(&[("b", "2"), ("a", "1")]), None);
        assert_eq!(differs(&[("b", "2")]), Some("a".into()));
        assert_eq!(differs(&[("a", "1")]), Some("b".into()));
        assert_eq!(differs(&[("a", "1"), ("b", "3")]), Some("b".into()));
        assert_eq!(differs(&[("a", "1"), ("b", "2"), ("b", "2")]), Some("b".into()));
    }
}
