//! Finds the values that JSON would silently turn into `null`.
//!
//! Those are NaN and the infinities, and a **hidden option**: a `Some` around something that is
//! itself written as `null`, as in `Some(None)` and `Some(())`, which is read as `None`.

use std::cell::Cell;

use serde::Serialize;
use serde::ser::{self, Error as _};
use serde_json::Error;

/// Fails if `value`, which was written as `json`, has NaN or an infinity.
pub fn check_finite(value: &(impl Serialize + ?Sized), json: &str) -> Result<(), String> {
    if !json.contains("null") || inspect(value, None).is_ok() {
        return Ok(());
    }
    Err(locate(value, None))
}

pub fn count_hidden_options(value: &impl Serialize) -> usize {
    inspect(value, None).unwrap_or_default()
}

/// Fails if `value` has hidden options that were lost when `read_back` was read from its `json`.
pub fn check_options<T: Serialize>(value: &T, read_back: &T, json: &str) -> Result<(), String> {
    if !json.contains("null") {
        return Ok(());
    }
    let allowed = Some(count_hidden_options(read_back));
    match inspect(value, allowed) {
        Ok(_) => Ok(()),
        Err(_) => Err(locate(value, allowed)),
    }
}

/// Counts the hidden options. Fails at a number that is not finite, and once the count exceeds
/// `allowed`.
fn inspect(value: &(impl Serialize + ?Sized), allowed: Option<usize>) -> Result<usize, Error> {
    let count = Cell::new(0);
    value.serialize(Inspector {
        count: &count,
        allowed,
        is_in_some: false,
    })?;
    Ok(count.get())
}

/// Explains why [`inspect`] failed, with the path of the offending value. This is a second pass
/// because tracking the path is slower.
fn locate(value: &(impl Serialize + ?Sized), allowed: Option<usize>) -> String {
    let inspector = Inspector {
        count: &Cell::new(0),
        allowed,
        is_in_some: false,
    };
    serde_path_to_error::serialize(value, inspector)
        .err()
        .map(|error| error.to_string())
        .unwrap_or_default()
}

/// A serializer that writes nothing.
#[derive(Clone, Copy)]
struct Inspector<'a> {
    /// The hidden options found so far.
    count: &'a Cell<usize>,
    /// How many hidden options are no error. `None` allows any number.
    allowed: Option<usize>,
    /// Whether the current value is directly inside a `Some`.
    is_in_some: bool,
}

impl Inspector<'_> {
    fn inspect_part(self, part: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        part.serialize(Self {
            is_in_some: false,
            ..self
        })
    }
}

/// Defines serializer methods that ignore their arguments and return `$result`.
macro_rules! skip {
    ($output:ty, |$this:ident| $result:expr; $($method:ident($($parameter:ty),*)),*) => {
        $(fn $method(self, $(_: $parameter),*) -> Result<$output, Error> {
            let $this = self;
            Ok($result)
        })*
    };
}

impl ser::Serializer for Inspector<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    skip! { (), |_inspector| ();
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_i128(i128), serialize_u128(u128),
        serialize_unit_variant(&'static str, u32, &'static str)
    }

    skip! { Self, |inspector| inspector;
        serialize_seq(Option<usize>), serialize_map(Option<usize>), serialize_tuple(usize),
        serialize_struct(&'static str, usize), serialize_tuple_struct(&'static str, usize),
        serialize_tuple_variant(&'static str, u32, &'static str, usize),
        serialize_struct_variant(&'static str, u32, &'static str, usize)
    }

    fn serialize_f32(self, number: f32) -> Result<(), Error> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        if number.is_finite() {
            Ok(())
        } else {
            Err(Error::custom("JSON has no NaN or infinity"))
        }
    }

    fn serialize_unit(self) -> Result<(), Error> {
        if self.is_in_some {
            self.count.set(self.count.get() + 1);
        }
        let count = self.count.get();
        if self.allowed.is_some_and(|allowed| count > allowed) {
            return Err(Error::custom(
                "a `Some` around a null would come back as `None`; use `None`, or an enum",
            ));
        }
        Ok(())
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(Self {
            is_in_some: true,
            ..self
        })
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.inspect_part(value)
    }
}

/// Implements serde's traits for compound values. Each listed method inspects the part that it is
/// given.
macro_rules! inspect_parts {
    ($($compound:ident { $($method:ident($($name:ty)?)),* })*) => {
        $(impl ser::$compound for Inspector<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(
                &mut self,
                $(_: $name,)?
                part: &T,
            ) -> Result<(), Error> {
                self.inspect_part(part)
            })*

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        })*
    };
}

inspect_parts! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeStruct { serialize_field(&'static str) }
    SerializeStructVariant { serialize_field(&'static str) }
}
