//! SQLite's values, and the Rust types that can be parameters.

use serde::Serialize;

use super::sql_error;
use crate::bindings::sql as host;
use crate::{Result, json};

/// A value as SQLite has it.
#[derive(Clone, Debug, PartialEq)]
pub enum SqlValue {
    /// `NULL`.
    Null,
    /// An integer.
    Integer(i64),
    /// A floating-point number.
    Real(f64),
    /// Text.
    Text(String),
    /// Bytes. A vector is its numbers as 32-bit floats, little-endian.
    Blob(Vec<u8>),
}

impl SqlValue {
    pub(super) fn from_host(value: host::Value) -> Self {
        match value {
            host::Value::Null => Self::Null,
            host::Value::Integer(integer) => Self::Integer(integer),
            host::Value::Real(real) => Self::Real(real),
            host::Value::Text(text) => Self::Text(text),
            host::Value::Blob(bytes) => Self::Blob(bytes),
        }
    }

    pub(super) fn into_host(self) -> host::Value {
        match self {
            Self::Null => host::Value::Null,
            Self::Integer(integer) => host::Value::Integer(integer),
            Self::Real(real) => host::Value::Real(real),
            Self::Text(text) => host::Value::Text(text),
            Self::Blob(bytes) => host::Value::Blob(bytes),
        }
    }
}

/// A type that can be a parameter. Bytes are a blob, a list of `f32` is a vector, and `None` is
/// `NULL`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a parameter of SQL",
    note = "to store it as JSON text, wrap it in `torpor_sdk::sql::Json`"
)]
pub trait ToSql {
    /// Its value for SQLite.
    fn to_sql(&self) -> Result<SqlValue>;
}

/// Binds a value as JSON text. Reading it back needs no wrapper.
pub struct Json<T>(pub T);

impl<T: Serialize> ToSql for Json<T> {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(SqlValue::Text(json::encode(&self.0)?))
    }
}

impl ToSql for SqlValue {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(self.clone())
    }
}

macro_rules! integers_to_sql {
    ($($integer:ty),*) => {$(
        impl ToSql for $integer {
            fn to_sql(&self) -> Result<SqlValue> {
                integer(*self)
            }
        }
    )*};
}

integers_to_sql!(bool, i8, i16, i32, i64, isize, u8, u16, u32, u64, usize);

fn integer(value: impl TryInto<i64> + Copy + std::fmt::Display) -> Result<SqlValue> {
    value.try_into().map(SqlValue::Integer).map_err(|_| {
        let cause = format!("{value} does not fit SQLite's signed 64-bit integers");
        sql_error(format!("{cause}; bind it as text")).permanent()
    })
}

impl ToSql for f32 {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(SqlValue::Real(f64::from(*self)))
    }
}

impl ToSql for f64 {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(SqlValue::Real(*self))
    }
}

impl ToSql for str {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(SqlValue::Text(self.into()))
    }
}

impl ToSql for String {
    fn to_sql(&self) -> Result<SqlValue> {
        self.as_str().to_sql()
    }
}

impl ToSql for [u8] {
    fn to_sql(&self) -> Result<SqlValue> {
        Ok(SqlValue::Blob(self.into()))
    }
}

impl ToSql for [f32] {
    fn to_sql(&self) -> Result<SqlValue> {
        let bytes = self.iter().flat_map(|number| number.to_le_bytes());
        Ok(SqlValue::Blob(bytes.collect()))
    }
}

impl<T> ToSql for Vec<T>
where
    [T]: ToSql,
{
    fn to_sql(&self) -> Result<SqlValue> {
        self.as_slice().to_sql()
    }
}

impl<T, const N: usize> ToSql for [T; N]
where
    [T]: ToSql,
{
    fn to_sql(&self) -> Result<SqlValue> {
        self.as_slice().to_sql()
    }
}

impl<T: ToSql> ToSql for Option<T> {
    fn to_sql(&self) -> Result<SqlValue> {
        self.as_ref().map_or(Ok(SqlValue::Null), T::to_sql)
    }
}

impl<T: ToSql + ?Sized> ToSql for &T {
    fn to_sql(&self) -> Result<SqlValue> {
        T::to_sql(self)
    }
}

/// A statement's parameters: `()`, a tuple of up to 16, or an array or a slice.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no list of SQL parameters",
    note = "write `()` for none, `[value]` for one, and a tuple for several"
)]
pub trait Params {
    /// The value of each, in order.
    fn to_values(&self) -> Result<Vec<SqlValue>>;
}

impl<T: ToSql> Params for &[T] {
    fn to_values(&self) -> Result<Vec<SqlValue>> {
        self.iter().map(T::to_sql).collect()
    }
}

impl<T: ToSql, const N: usize> Params for [T; N] {
    fn to_values(&self) -> Result<Vec<SqlValue>> {
        self.as_slice().to_values()
    }
}

impl Params for () {
    fn to_values(&self) -> Result<Vec<SqlValue>> {
        Ok(Vec::new())
    }
}

/// Implements `Params` for the tuple of these types, and for each shorter one.
macro_rules! tuples_to_values {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: ToSql, $($rest: ToSql),*> Params for ($first, $($rest,)*) {
            #[allow(non_snake_case)]
            fn to_values(&self) -> Result<Vec<SqlValue>> {
                let ($first, $($rest,)*) = self;
                Ok(vec![$first.to_sql()?, $($rest.to_sql()?),*])
            }
        }
        tuples_to_values!($($rest)*);
    };
}

tuples_to_values!(A B C D E F G H I J K L M N O P);
