//! Fields of many types, and fields that another version wrote.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use torpor_sdk::prelude::*;

#[derive(Debug, Serialize, Deserialize)]
enum Figure {
    Empty,
    Circle(f64),
    Line(i8, i8),
    Label { text: String },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Tagged {
    Small {
        number: u64,
    },
    /// serde cannot read this back.
    Wide {
        number: u128,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Sample {
    signed: i128,
    float: f64,
    narrow: f32,
    maybe: Option<f64>,
    nested: Option<Option<u8>>,
    unit: Option<()>,
    any: Option<Value>,
    text: String,
    figures: VecDeque<Figure>,
    tagged: Option<Tagged>,
    by_number: BTreeMap<i64, (bool, char)>,
    by_pair: BTreeMap<(u8, u8), u8>,
    set: BTreeSet<u64>,
    duration: Duration,
}

impl Sample {
    /// About one sample in two has a value that JSON cannot keep.
    fn random(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let flaw = rng.u8(..16);
        let mut float =
            || std::iter::repeat_with(|| f64::from_bits(rng.u64(..))).find(|one| one.is_finite());
        let floats = [
            float().unwrap_or_default(),
            float().unwrap_or_default(),
            -0.0,
        ];
        let figures = [
            Figure::Empty,
            Figure::Circle(floats[1]),
            Figure::Line(rng.i8(..), 0),
        ];
        let label = Figure::Label {
            text: "null".into(),
        };
        Self {
            signed: rng.i128(..),
            float: if flaw == 0 {
                f64::INFINITY
            } else {
                floats[rng.usize(..3)]
            },
            narrow: rng.f32(),
            maybe: if flaw == 1 {
                Some(f64::NAN)
            } else {
                rng.bool().then_some(floats[0])
            },
            nested: if flaw == 2 {
                Some(None)
            } else {
                rng.bool().then_some(Some(7))
            },
            unit: (flaw == 3).then_some(()),
            any: Some(if flaw == 4 {
                Value::Null
            } else {
                json!({"a": [null, rng.u64(..), floats[1]]})
            }),
            text: (0..rng.u8(..8)).map(|_| rng.char(..)).collect(),
            figures: figures
                .into_iter()
                .chain([label])
                .skip(rng.usize(..4))
                .collect(),
            tagged: Some(match flaw {
                5 => Tagged::Wide { number: u128::MAX },
                _ => Tagged::Small {
                    number: rng.u64(..),
                },
            }),
            by_number: (0..rng.u8(..4))
                .map(|_| (rng.i64(..), (rng.bool(), rng.char(..))))
                .collect(),
            by_pair: (flaw == 6).then_some(((1, 2), 3)).into_iter().collect(),
            set: (0..rng.u8(..4)).map(|_| rng.u64(..)).collect(),
            duration: Duration::new(rng.u64(..), rng.u32(..1_000_000_000)),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Sampler {
    id: u64,
    sample: Sample,
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            id: fastrand::u64(..),
            sample: Sample::default(),
        }
    }
}

#[actor]
impl Sampler {
    pub fn fill(&mut self, seed: u64) {
        self.sample = Sample::random(seed);
    }

    pub fn show(&self) -> String {
        format!("{} {:?}", self.id, self.sample)
    }

    /// A turn that fails ends the instance.
    pub fn fail(&self) -> Result<()> {
        Err(Error::new("asked", "as told"))
    }

    pub fn echo(&self, number: u128) -> u128 {
        number
    }

    /// Returns the value that a step's body made, and the value that the run got back.
    #[run]
    fn through_step(run: &Run, seed: u64) -> Result<[String; 2]> {
        let recorded = run.step("sample", |_| Ok(Sample::random(seed)))?;
        Ok([
            format!("{:?}", Sample::random(seed)),
            format!("{recorded:?}"),
        ])
    }

    #[run]
    fn ask(run: &Run, prompt: String) -> Result<String> {
        Ok(run.submit_for::<u128>(prompt)?.output.to_string())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Peeker {
    looks: Cell<u32>,
}

#[actor]
impl Peeker {
    pub fn look(&self) {
        self.looks.set(self.looks.get() + 1);
    }
}

/// Stores any JSON as its fields.
#[derive(Default, Serialize, Deserialize)]
struct AnyFields(Value);

#[actor]
impl AnyFields {
    pub fn set(&mut self, fields: Value) {
        self.0 = fields;
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Contact {
    Post {
        #[serde(alias = "town")]
        city: String,
    },
}

#[derive(Serialize, Deserialize)]
enum Payment {
    Card { last_digits: u32 },
}

/// Has serde's attributes that make a known member look unknown, or hide an unknown one.
#[derive(Default, Serialize, Deserialize)]
struct Attributed {
    #[serde(alias = "title")]
    label: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    contact: Option<Contact>,
    payments: Vec<Payment>,
}

#[actor]
impl Attributed {
    pub fn set_note(&mut self, note: Option<String>) {
        self.note = note;
    }
}
