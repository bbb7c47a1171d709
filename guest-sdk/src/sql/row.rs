//! Reads a row as a serde type.

use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error as _, Visitor};
use serde::forward_to_deserialize_any;

use super::column::Column;
use super::{SqlValue, sql_error};

pub fn read<T: DeserializeOwned>(columns: &[String], values: Vec<SqlValue>) -> crate::Result<T> {
    serde_path_to_error::deserialize(Row { columns, values }).map_err(|reason| {
        let type_name = std::any::type_name::<T>();
        sql_error(format!(
            "a row of {columns:?} is no `{type_name}`: {reason}"
        ))
    })
}

struct Row<'a> {
    columns: &'a [String],
    values: Vec<SqlValue>,
}

impl Row<'_> {
    fn only_column(self) -> Result<Column, Error> {
        match <[SqlValue; 1]>::try_from(self.values) {
            Ok([value]) => Ok(Column(value)),
            Err(_) => Err(Error::custom(
                "select one column, or read the row as a tuple or a struct",
            )),
        }
    }

    fn by_position<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        SeqDeserializer::new(self.values.into_iter().map(Column)).deserialize_any(visitor)
    }
}

/// Methods for types that are one value.
macro_rules! from_only_column {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.only_column()?.$method(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let names = self.columns.iter().map(String::as_str);
        let values = self.values.into_iter().map(Column);
        MapDeserializer::new(names.zip(values)).deserialize_any(visitor)
    }

    /// A lone blob is itself the list, as in `Vec<u8>` and `Vec<f32>`.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.values[..] {
            [SqlValue::Blob(_)] => self.only_column()?.deserialize_seq(visitor),
            _ => self.by_position(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        match self.values[..] {
            [SqlValue::Blob(_)] if len > 1 => self.only_column()?.deserialize_tuple(len, visitor),
            _ => self.by_position(visitor),
        }
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.by_position(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.values[..] {
            [SqlValue::Null] => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.only_column()?
            .deserialize_enum(name, variants, visitor)
    }

    from_only_column! {
        deserialize_bool deserialize_f32 deserialize_f64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
    }

    forward_to_deserialize_any! { unit unit_struct map struct identifier ignored_any }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde_json::json;

    use super::*;
    use crate::sql::{Json, Params};

    /// Reads these values as a row whose columns are `a`, `b` and so on.
    fn row<T: DeserializeOwned>(values: impl Params) -> crate::Result<T> {
        let values = values.to_values()?;
        let columns: Vec<_> = ('a'..).take(values.len()).map(String::from).collect();
        read(&columns, values)
    }

    #[derive(Debug, PartialEq, Deserialize)]
    enum Size {
        Small,
        Exact(u8),
    }

    #[derive(Debug, PartialEq, Deserialize)]
    struct Item {
        a: bool,
        b: Option<String>,
        c: Vec<f32>,
        d: Vec<String>,
        e: Size,
    }

    #[test]
    fn struct_takes_its_columns_by_name_and_ignores_the_others() {
        let values = (true, None::<i64>, [0.5_f32], Json(["x"]), "Small", [7_u8]);
        let item = Item {
            a: true,
            b: None,
            c: vec![0.5],
            d: vec!["x".into()],
            e: Size::Small,
        };
        assert_eq!(row(values), Ok(item));
    }

    #[test]
    fn row_is_a_tuple_a_map_or_its_only_value() {
        assert_eq!(row((i64::MIN, 2)), Ok((i64::MIN, 2.0)));
        assert_eq!(row((1, "x")), Ok(json!({"a": 1, "b": "x"})));
        assert_eq!(row([None::<i64>]), Ok(None::<i64>));
        assert_eq!(row([[1_u8, 2]]), Ok(vec![1_u8, 2]));
        assert_eq!(row([[1_f32, -2.0]]), Ok([1_f32, -2.0]));
        assert_eq!(row([Json(json!({"Exact": 3}))]), Ok(Size::Exact(3)));
    }

    #[test]
    fn what_does_not_fit_is_refused_with_the_reason() {
        let cases = [
            (row::<Item>((1, 2)).err(), "b: invalid type: integer `2`"),
            (row::<i64>((1, 2)).err(), "select one column"),
            (row::<(u8,)>((1, 2)).err(), "invalid length 2"),
            (row::<u8>([256]).err(), "invalid value: integer `256`"),
            (row::<Vec<f32>>([[0_u8; 5]]).err(), "no vector"),
            (row::<[u8; 2]>([[0_u8; 3]]).err(), "too long"),
            (row::<u64>([u64::MAX]).err(), "bind it as text"),
        ];
        for (error, reason) in cases {
            let error = error.expect(reason);
            assert!(error.message().contains(reason), "{error}");
        }
    }
}
