//! A small app, which compiles quickly. Tests make other versions of it by changing the bytes that
//! are marked.

use torpor_sdk::prelude::*;

/// A test changes these bytes, which changes the reducer.
static PRICE: u32 = 0x7A5E_C001;
/// A test changes these bytes, which changes nothing.
static UNUSED: u32 = 0x7A5E_D001;

#[fact("item.added")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Added {
    item: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Total {
    cents: u64,
}

impl Projection for Total {
    const KIND: &str = "total";
    /// A test changes these bytes.
    const VERSION: u32 = 0x7A5E_ED01;
    const READS: &[&str] = &[Added::KIND];

    fn identity(_: &Fact) -> Result<Option<String>> {
        Ok(Some("all".into()))
    }

    /// Only a gift depends on the price.
    fn reduce(&mut self, fact: &Fact) -> Result<()> {
        let is_gift = fact.payload::<Added>()?.item == "gift";
        self.cents += if is_gift {
            u64::from(*std::hint::black_box(&PRICE))
        } else {
            1
        };
        Ok(())
    }
}

/// A test changes the bytes of its name, `draft-cart`.
#[derive(Default, Serialize, Deserialize)]
struct DraftCart {
    items: Vec<String>,
}

#[actor(facts(Added), projections(Total))]
impl DraftCart {
    pub fn add(&mut self, ctx: &Context, item: String) -> Result<Vec<String>> {
        ctx.ledger().append(&Added { item: item.clone() })?;
        self.items.push(item);
        Ok(self.items.clone())
    }

    /// Follows `offers`, and in a minute adds one item by its alarm and one by a message.
    pub fn prepare(&self, ctx: &Context) -> Result<()> {
        let minute = Duration::from_secs(60);
        ctx.topic("offers").follow("add")?;
        ctx.alarm().set_after(minute)?;
        ctx.send_with::<DraftCart>(ctx.name(), SendOptions::default().delay(minute))
            .add("message".into())
    }

    pub fn about(&self, ctx: &Context) -> Value {
        json!({
            "class": ctx.class(),
            "url": ctx.var("provider_url").ok(),
            "unused": std::hint::black_box(&UNUSED),
        })
    }

    #[alarm]
    fn ring(&mut self) {
        self.items.push("alarm".into());
    }

    /// Adds the item that the signal `item` names.
    #[run]
    fn add_when_told(run: &Run) -> Result<Vec<String>> {
        let item: String = run.signal("item")?;
        run.own::<DraftCart>().add(item)
    }
}
