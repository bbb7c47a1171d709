//! Three versions of one class. The tests move an actor from one to another.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Address {
    city: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Line {
    sku: String,
    count: u32,
}

#[derive(Default, Serialize, Deserialize)]
struct CustomerV1 {
    balance: i64,
    address: Address,
    lines: Vec<Line>,
}

#[actor]
impl CustomerV1 {
    pub fn deposit(&mut self, amount: i64) -> i64 {
        self.balance += amount;
        self.balance
    }

    pub fn relocate(&mut self, city: String) {
        self.address = Address { city };
    }

    pub fn set_lines(&mut self, lines: Vec<Line>) {
        self.lines = lines;
    }

    pub fn relocate_stored(&self, ctx: &Context, city: String, afresh: bool) -> Result<()> {
        ctx.storage().get::<Address>("address")?;
        if afresh {
            ctx.storage().delete("address")?;
        }
        ctx.storage().put("address", &Address { city })
    }
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct FullAddress {
    city: String,
    zip: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct NotedLine {
    sku: String,
    count: u32,
    note: Option<String>,
}

/// The second version, which has more members at each depth.
#[derive(Default, Serialize, Deserialize)]
struct CustomerV2 {
    balance: i64,
    email: String,
    card: u128,
    address: FullAddress,
    lines: Vec<NotedLine>,
}

#[actor]
impl CustomerV2 {
    pub fn fill(
        &mut self,
        ctx: &Context,
        email: String,
        address: FullAddress,
        lines: Vec<NotedLine>,
    ) -> Result<()> {
        self.email = email;
        self.address = address;
        self.lines = lines;
        ctx.storage().put("address", &self.address)
    }

    pub fn set_card(&mut self, card: u128) -> u128 {
        self.card = card;
        self.card
    }

    pub fn get_email(&self) -> String {
        self.email.clone()
    }
}

fn rename_balance(fields: &mut StoredFields) -> Result<()> {
    fields.rename("balance", "cents");
    Ok(())
}

fn convert_to_cents_and_drop_lines(fields: &mut StoredFields) -> Result<()> {
    let dollars: i64 = fields.get("cents")?.unwrap_or_default();
    if dollars < 0 {
        return Err(Error::msg("it is overdrawn"));
    }
    fields.remove("lines");
    fields.set("cents", dollars * 100)
}

#[derive(Default, Serialize, Deserialize)]
struct CustomerV3 {
    cents: i64,
}

#[actor(migrations(rename_balance, convert_to_cents_and_drop_lines))]
impl CustomerV3 {
    pub fn get_cents(&self) -> i64 {
        self.cents
    }
}
