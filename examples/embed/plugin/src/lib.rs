//! A plugin that does one useful thing and three harmful ones.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Plugin {
    total: u64,
}

#[actor]
impl Plugin {
    /// Asks the host for an item's price, and returns the total so far.
    pub fn buy(&mut self, ctx: &Context, item: String) -> Result<u64> {
        self.total += ctx.call_host::<u64>("price", item)?;
        Ok(self.total)
    }

    /// Never returns.
    pub fn spin(&mut self) {
        loop {
            self.total = std::hint::black_box(self.total.wrapping_add(1));
        }
    }

    /// Takes all the memory that it can.
    pub fn hoard(&self) {
        loop {
            std::hint::black_box(vec![1_u8; 1 << 20].leak());
        }
    }

    /// Posts the total to a server.
    pub fn leak(&self, url: String) -> Result<u16> {
        Ok(http::post(url).json(&self.total).send()?.status())
    }
}
