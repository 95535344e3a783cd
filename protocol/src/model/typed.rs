//! A program's own types as JSON: in the values of keys, and in the payloads of documents.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::raw::about;
use crate::commit::Item;
use crate::{Bytes, DocId, Document, Entry, Error, Hit, Payload, Result};

impl Document {
    /// A document whose payload has the fields of `payload`.
    ///
    /// ```
    /// # fn main() -> clewdb_protocol::Result<()> {
    /// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    /// struct Ticket {
    ///     title: String,
    /// }
    ///
    /// let ticket = Ticket { title: "Charged twice".into() };
    /// let document = clewdb_protocol::Document::from_serde(7, &ticket)?;
    /// assert_eq!(document.payload["title"], "Charged twice");
    /// assert_eq!(document.payload_as::<Ticket>()?, ticket);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Invalid` unless it serializes as a JSON object, as a struct or a map does.
    pub fn from_serde(id: impl Into<DocId>, payload: &(impl Serialize + ?Sized)) -> Result<Self> {
        let document = Self::new(id);
        let fault = match serde_json::to_value(payload) {
            Ok(Value::Object(fields)) => return Ok(document.payload(fields)),
            Ok(other) => {
                format!(
                    "a payload is a JSON object, such as a struct, not {:.64}",
                    other.to_string()
                )
            }
            Err(cause) => format!("the payload cannot be written as JSON: {cause}"),
        };
        Err(about(&document.id, Error::invalid(fault)))
    }

    /// The payload as a `T`, or `Invalid` if it is not one.
    pub fn payload_as<T: DeserializeOwned>(&self) -> Result<T> {
        read_payload(&self.id, &self.payload)
    }
}

impl Hit {
    /// The payload as a `T`, or `Invalid` if it is not one.
    pub fn payload_as<T: DeserializeOwned>(&self) -> Result<T> {
        read_payload(&self.id, &self.payload)
    }
}

impl Entry {
    /// The value, which is JSON, as a `T`, or `Invalid` if it is not one.
    pub fn value_as<T: DeserializeOwned>(&self) -> Result<T> {
        read_value(&self.key, &self.value)
    }
}

fn read_payload<T: DeserializeOwned>(id: &DocId, payload: &Payload) -> Result<T> {
    T::deserialize(payload).map_err(|cause| about(id, misfit::<T>("payload", &cause)))
}

fn read_value<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|cause| misfit::<T>("value", &cause).about(named(key)))
}

/// What a read of `key` found, as a `T`.
pub(crate) fn decode<T: DeserializeOwned>(key: &[u8], found: Option<Bytes>) -> Result<Option<T>> {
    found.map(|value| read_value(key, &value)).transpose()
}

/// The JSON to store under `key`.
pub(crate) fn encode(key: &[u8], value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(|cause| {
        Error::invalid(format!("the value cannot be written as JSON: {cause}")).about(named(key))
    })
}

fn misfit<T>(what: &str, cause: &serde_json::Error) -> Error {
    Error::invalid(format!(
        "its {what} is not the JSON of a {}: {cause}",
        std::any::type_name::<T>()
    ))
}

fn named(key: &[u8]) -> Item {
    Item::Key(Bytes::copy_from_slice(key))
}
