//! Changes a payload at a path, by copying its text once.

use std::borrow::Cow;

use super::Step;
use crate::json::Json;
use crate::memory::{self, Buffer};
use crate::{RawPayload, Result, limits};

/// What to do to each thing that a path leads to.
pub enum Change<'a> {
    /// Sets and removes its fields. What is missing or of the wrong type, here or on the way, becomes
    /// an empty object or array. Arrays never grow.
    Merge(Members<'a>),
    /// Replaces it, and makes the way to it as a merge does.
    Set(Json<'a>),
    /// Removes it. A final `[]` empties the array, and a final index does nothing, since a repeat
    /// would remove another element.
    Remove,
}

type Member<'a> = (Cow<'a, str>, Json<'a>);

/// The fields of a merge, by name.
pub struct Members<'a> {
    set: Vec<Member<'a>>,
    removed: Vec<Member<'a>>,
}

impl<'a> Members<'a> {
    /// Of several with one name the last counts, and a null removes the field.
    pub fn new(members: impl Iterator<Item = Member<'a>>) -> Result<Self> {
        let mut all = Vec::new();
        for member in members {
            memory::charge(4 * size_of::<Member<'_>>())?;
            all.push(member);
        }
        all.reverse();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        all.dedup_by(|earlier, last| earlier.0 == last.0);
        let removed = all.extract_if(.., |(_, value)| value.is_null()).collect();
        Ok(Self { set: all, removed })
    }

    /// The members of an object, for [`new`](Self::new).
    pub fn of(object: Json<'a>) -> impl Iterator<Item = Member<'a>> {
        object.members().filter_map(|(name, value)| Some((name.as_str()?, value)))
    }
}

/// `payload` after `change` at the end of `steps`. With no steps the change is a merge.
///
/// A path with `[]` multiplies what it writes, so this fails once that is more than a document holds.
pub fn rewrite(payload: &RawPayload, steps: &[Step], change: &Change<'_>) -> Result<RawPayload> {
    let size = payload.text().len();
    let mut rewriter = Rewriter {
        out: Buffer::with_capacity(size)?,
        change,
        limit: limits::VALUE_BYTES.max(size),
    };
    rewriter.write(payload.json(), steps)?;
    Ok(RawPayload::unchecked(rewriter.out.into_bytes()))
}

struct Rewriter<'a> {
    out: Buffer,
    change: &'a Change<'a>,
    limit: usize,
}

impl Rewriter<'_> {
    fn write(&mut self, old: Json<'_>, steps: &[Step]) -> Result<()> {
        let removes = matches!(self.change, Change::Remove);
        match (steps, self.change) {
            ([], Change::Set(value)) => self.out.push(value.text()),
            ([], Change::Merge(Members { set, removed })) => {
                self.write_object(old, set, removed, |this, value| this.out.push(value.text()))
            }
            ([] | [Step::Index(_)], Change::Remove) => self.out.push(old.text()),
            ([Step::Each], Change::Remove) if old.is_array() => self.out.push(b"[]"),
            ([Step::Key(name), rest @ ..], _) => match old.get(name) {
                None if removes => self.out.push(old.text()),
                value => {
                    let member = [(Cow::Borrowed(&**name), value.unwrap_or(Json::NULL))];
                    let (set, removed): (&[_], &[_]) =
                        if removes && rest.is_empty() { (&[], &member) } else { (&member, &[]) };
                    self.write_object(old, set, removed, |this, value| this.write(value, rest))
                }
            },
            (_, Change::Remove) if !old.is_array() => self.out.push(old.text()),
            ([step, rest @ ..], _) => self.write_array(old, step, rest),
        }
    }

    /// Copies the members of `old` but those that are named, and puts each of `set` in its place.
    fn write_object(
        &mut self,
        old: Json<'_>,
        set: &[Member<'_>],
        removed: &[Member<'_>],
        write_value: impl Fn(&mut Self, Json<'_>) -> Result<()>,
    ) -> Result<()> {
        self.out.push(b"{")?;
        let (start, mut waiting) = (self.out.len(), set.iter().peekable());
        let separate = |out: &mut Buffer| out.push(if out.len() > start { b"," } else { b"" });
        let write_new = |this: &mut Self, (name, value): &Member<'_>| {
            separate(&mut this.out)?;
            this.out.push_json(name).and_then(|()| this.out.push(b":"))?;
            write_value(this, *value)
        };
        for (spelled, value) in old.members() {
            let name = spelled.as_str().unwrap_or_default();
            while let Some(new) = waiting.next_if(|(other, _)| *other <= name) {
                write_new(self, new)?;
            }
            let is_in = |list: &[Member<'_>]| list.binary_search_by(|it| it.0.cmp(&name)).is_ok();
            if !is_in(set) && !is_in(removed) {
                separate(&mut self.out)?;
                [spelled.text(), b":", value.text()].iter().try_for_each(|it| self.out.push(it))?;
            }
        }
        waiting.try_for_each(|new| write_new(self, new))?;
        self.out.push(b"}")
    }

    fn write_array(&mut self, old: Json<'_>, step: &Step, rest: &[Step]) -> Result<()> {
        self.out.push(b"[")?;
        for (at, element) in (0..).zip(old.elements()) {
            self.out.push(if at > 0 { b"," } else { b"" })?;
            match step.picks(at) {
                true => self.write(element, rest)?,
                false => self.out.push(element.text())?,
            }
            if self.out.len() > self.limit {
                limits::check_bytes("what the update writes", self.out.len(), limits::VALUE_BYTES)?;
            }
        }
        self.out.push(b"]")
    }
}
