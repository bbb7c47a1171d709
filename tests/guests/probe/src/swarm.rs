//! Actors that take more than their share.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct Swarm {
    visits: u64,
}

#[actor]
impl Swarm {
    /// Sends two messages to new actors, each of which does the same, for `depth` generations.
    pub fn multiply(&mut self, ctx: &Context, depth: u32) -> Result<()> {
        self.visits += 1;
        if depth > 0 {
            for side in ["l", "r"] {
                ctx.send::<Swarm>(&format!("{}{side}", ctx.name()))
                    .multiply(depth - 1)?;
            }
        }
        Ok(())
    }

    /// Holds that much memory while it waits for a GET.
    pub fn fetch(&mut self, url: String, mib: usize) -> Result<()> {
        let held = std::hint::black_box(Vec::<u8>::with_capacity(mib << 20));
        http::get(url).send()?;
        drop(std::hint::black_box(held));
        self.visits += 1;
        Ok(())
    }

    /// Calls the host function `stall`.
    pub fn stall(&mut self, ctx: &Context) -> Result<()> {
        ctx.call_host::<()>("stall", ())?;
        self.visits += 1;
        Ok(())
    }

    /// Calls the host function `stall` in a step.
    #[run]
    fn stall_step(run: &Run) -> Result<()> {
        run.step("stall", |_| run.call_host::<()>("stall", ()))
    }

    /// Keeps itself busy for that many turns.
    pub fn echo(&mut self, ctx: &Context, times: u32) -> Result<()> {
        self.visits += 1;
        if times > 1 {
            ctx.send::<Swarm>(ctx.name()).echo(times - 1)
        } else {
            Ok(())
        }
    }

    pub fn visit(&mut self) {
        self.visits += 1;
    }

    /// Waits for a signal. If it is cancelled instead, its clean-up calls its actor, sends to it
    /// and follows a topic.
    #[run]
    fn linger(run: &Run) -> Result<()> {
        if run.signal::<Value>("go").is_err() {
            run.own::<Self>().visit()?;
            run.send::<Swarm>(run.name()).visit()?;
            run.topic("news").follow("visit")?;
            run.actor::<crate::Counter>("cleaned up").increment()?;
        }
        Ok(())
    }

    /// Ends at once, and leaves a message for its actor and one for a counter, both due in a
    /// minute.
    #[run]
    fn remind(run: &Run) -> Result<()> {
        let later = || SendOptions::default().delay(Duration::from_secs(60));
        run.send_with::<Swarm>(run.name(), later()).visit()?;
        run.send_with::<crate::Counter>("reminded", later())
            .increment()
    }

    /// Calls its actor, and continues as a new run, without end.
    #[run]
    fn renew(run: &Run) -> Result<()> {
        run.own::<Self>().visit()?;
        run.continue_as_new(())
    }
}
