//! The macros in which a version declares its forms. They use the `VERSION` of the calling module.
//!
//! A declaration has the name of an API type, and lists the fields and variants that travel, in their
//! order on the wire. It expands to serde types that are private to the conversion. Serde attributes
//! apply to those: `#[serde(with = "codec::json")]` carries a field as JSON text. A recursive type
//! must travel inside such a field, because only the JSON decoder bounds the depth.
//!
//! What the API has and the version does not goes after `; lacks`, with the words for its refusal.
//! A field that is lacking must hold its `Default` when it is sent, and gets that when it is received.
//! A struct's field after `; omits` is a detail that stays behind, and is received as its `Default`.
//!
//! ```text
//! enum Request {
//!     Get { key: Bytes; lacks with_version => "a read of a key's version" },
//!     ReleaseSnapshot(id: SnapshotId);
//!     lacks Watch => "a watch"
//! }
//! ```

/// The error of a serializer that met `what`, which `version` lacks.
pub(super) fn lacking<E: serde::ser::Error>(version: u16, what: &str) -> E {
    E::custom(format_args!(
        "{} {version}, which cannot carry {what}; upgrade it",
        crate::codec::PEER_TOO_OLD
    ))
}

/// Declares the forms of structs.
macro_rules! structs {
    ($(
        $(#[$attr:meta])*
        struct $name:ident {
            $($(#[$field_attr:meta])* $field:ident: $type:ty),+ $(,)?
            $(; lacks $($lacking:ident => $what:literal),+ $(,)?)?
            $(; omits $omitted:ident)?
        }
    )+) => {$(
        impl $crate::wire::Wire<VERSION> for $name {
            fn put<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                use $crate::wire::Outgoing;
                #[derive(serde::Serialize)]
                $(#[$attr])*
                struct Form<'a> {
                    $($(#[$field_attr])* $field: Outgoing<'a, $type, VERSION>),+
                }
                let Self { $($field,)+ $($($lacking,)+)? $($omitted: _)? } = self;
                $($(
                    let [given, default] = [$lacking, &Default::default()];
                    if given != default {
                        return Err($crate::wire::declare::lacking(VERSION, $what));
                    }
                )+)?
                serde::Serialize::serialize(&Form { $($field: Outgoing($field)),+ }, to)
            }

            fn take<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                #[derive(serde::Deserialize)]
                $(#[$attr])*
                struct Form {
                    $($(#[$field_attr])* $field: $crate::wire::Incoming<$type, VERSION>),+
                }
                let Form { $($field),+ } = serde::Deserialize::deserialize(from)?;
                Ok(Self {
                    $($field: $field.0,)+
                    $($($lacking: Default::default(),)+)?
                    $($omitted: Default::default())?
                })
            }
        }
    )+};
}

/// Declares the forms of enums that hold data. The items of a tuple variant are given names.
macro_rules! enums {
    ($(
        $(#[$attr:meta])*
        enum $name:ident {
            $(
                $variant:ident
                $(($($(#[$item_attr:meta])* $item:ident: $item_type:ty),+))?
                $({
                    $($(#[$field_attr:meta])* $field:ident: $type:ty),+ $(,)?
                    $(; lacks $($lacking_field:ident => $field_what:literal),+ $(,)?)?
                })?
            ),+ $(,)?
            $(; lacks $($lacking:ident => $what:literal),+ $(,)?)?
        }
    )+) => {$(
        impl $crate::wire::Wire<VERSION> for $name {
            fn put<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                use $crate::wire::Outgoing;
                #[derive(serde::Serialize)]
                $(#[$attr])*
                enum Form<'a> {$(
                    $variant
                    $(($($(#[$item_attr])* Outgoing<'a, $item_type, VERSION>),+))?
                    $({ $($(#[$field_attr])* $field: Outgoing<'a, $type, VERSION>),+ })?
                ),+}
                let form = match self {
                    $(Self::$variant $(($($item),+))? $({ $($field,)+ $($($lacking_field,)+)? })? => {
                        $($($(
                            let [given, default] = [$lacking_field, &Default::default()];
                            if given != default {
                                return Err($crate::wire::declare::lacking(VERSION, $field_what));
                            }
                        )+)?)?
                        Form::$variant $(($(Outgoing($item)),+))? $({ $($field: Outgoing($field)),+ })?
                    })+
                    $($(Self::$lacking { .. } => {
                        return Err($crate::wire::declare::lacking(VERSION, $what));
                    })+)?
                };
                serde::Serialize::serialize(&form, to)
            }

            fn take<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                use $crate::wire::Incoming;
                #[derive(serde::Deserialize)]
                $(#[$attr])*
                enum Form {$(
                    $variant
                    $(($($(#[$item_attr])* Incoming<$item_type, VERSION>),+))?
                    $({ $($(#[$field_attr])* $field: Incoming<$type, VERSION>),+ })?
                ),+}
                Ok(match <Form as serde::Deserialize>::deserialize(from)? {$(
                    Form::$variant $(($($item),+))? $({ $($field),+ })? => {
                        Self::$variant
                        $(($($item.0),+))?
                        $({ $($field: $field.0,)+ $($($lacking_field: Default::default(),)+)? })?
                    }
                )+})
            }
        }
    )+};
}

/// Declares the forms of enums of plain names. In JSON the names are in lower case.
///
/// `; sends New as Old` is for a variant that refines an older one, as a new kind of error may.
macro_rules! names {
    ($(
        enum $name:ident {
            $($variant:ident),+ $(,)?
            $(; lacks $($lacking:ident => $what:literal),+ $(,)?)?
            $(; sends $($newer:ident as $older:ident),+ $(,)?)?
        }
    )+) => {$(
        const _: () = {
            #[derive(serde::Serialize, serde::Deserialize)]
            #[serde(rename_all = "lowercase")]
            enum Form {
                $($variant),+
            }

            impl $crate::wire::Wire<VERSION> for $name {
                fn put<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                    let form = match self {
                        $(Self::$variant => Form::$variant,)+
                        $($(Self::$newer => Form::$older,)+)?
                        $($(Self::$lacking => {
                            return Err($crate::wire::declare::lacking(VERSION, $what));
                        })+)?
                    };
                    serde::Serialize::serialize(&form, to)
                }

                fn take<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                    Ok(match <Form as serde::Deserialize>::deserialize(from)? {
                        $(Form::$variant => Self::$variant),+
                    })
                }
            }
        };
    )+};
}

/// Gives types the form that they had in the version before, with all that they contain.
macro_rules! unchanged {
    ($($type:ty),+ $(,)?) => {$(
        impl $crate::wire::Wire<VERSION> for $type {
            fn put<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                $crate::wire::Wire::<{ VERSION - 1 }>::put(self, to)
            }

            fn take<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                $crate::wire::Wire::<{ VERSION - 1 }>::take(from)
            }
        }
    )+};
}

pub(super) use {enums, names, structs, unchanged};
