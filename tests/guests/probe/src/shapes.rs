//! The signatures that the macro has to handle, and fields that change between versions.

use torpor_sdk::prelude::*;

/// Only ever read, so it needs no `Serialize`.
#[derive(Deserialize, JsonSchema)]
struct Order {
    quantity: u32,
}

#[derive(Serialize, Deserialize, JsonSchema, Clone)]
struct ShapeShifter {
    #[serde(alias = "title")]
    label: String,
    ratio: f64,
}

impl Default for ShapeShifter {
    fn default() -> Self {
        Self {
            label: "unnamed".into(),
            ratio: 0.5,
        }
    }
}

#[actor(name = "shape")]
impl ShapeShifter {
    /// Doubles an order.
    pub fn double(&self, order: Order, r#type: Option<String>) -> Result<u32, String> {
        r#type.map_or(Ok(order.quantity * 2), Err)
    }

    pub fn echo(&self, value: Value) -> Value {
        value
    }

    pub fn fields(&self) -> Self {
        self.clone()
    }

    pub fn divide(&mut self, by: f64) {
        self.ratio /= by;
    }
}
