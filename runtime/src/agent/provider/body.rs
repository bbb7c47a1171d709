//! A request's body, serialised once although it is measured before it is complete.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::base::numbers;

/// The members of a JSON object, each as its text. The body's size decides the limit on the
/// answer's tokens, which then becomes one more member.
pub struct Body(BTreeMap<String, String>);

impl Body {
    /// `object` must be a JSON object.
    pub(super) fn new(object: &Value) -> Self {
        let members = object.as_object().into_iter().flatten();
        Self(
            members
                .map(|(name, value)| (name.clone(), numbers::to_string(value)))
                .collect(),
        )
    }

    /// Its size as JSON, in bytes.
    pub fn size(&self) -> usize {
        let member_bytes =
            |(name, value): (&String, &String)| name.len() + r#""":,"#.len() + value.len();
        1 + self.0.iter().map(member_bytes).sum::<usize>()
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn set(&mut self, name: &str, number: u64) {
        self.0.insert(name.into(), number.to_string());
    }

    pub(super) fn to_json(&self) -> String {
        let mut json = String::with_capacity(self.size());
        json.push('{');
        for (name, value) in &self.0 {
            if json.len() > 1 {
                json.push(',');
            }
            json.push_str(&Value::from(name.as_str()).to_string());
            json.push(':');
            json.push_str(value);
        }
        json.push('}');
        json
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Body;

    #[test]
    fn body_has_the_size_and_the_text_of_its_object() {
        let mut object = json!({"messages": [{"content": "a\"b"}], "stream": true});
        let mut body = Body::new(&object);
        assert_eq!(body.size(), object.to_string().len());

        object["top_k"] = 7.into();
        body.set("top_k", 7);
        assert_eq!(body.to_json(), object.to_string());
    }
}
