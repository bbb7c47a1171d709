//! Runs that call the model once, and then cause another run to call it again, in one of several
//! ways.

use torpor_sdk::prelude::*;

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
struct Plan {
    /// How the next run is started.
    way: String,
    /// How many calls are still to be made.
    calls: u32,
    prompt: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Spender {
    at_alarm: Plan,
}

#[actor]
impl Spender {
    #[run]
    fn spend(run: &Run, plan: Plan) -> Result<()> {
        run.submit(plan.prompt.clone())?;
        let plan = Plan {
            calls: plan.calls - 1,
            ..plan
        };
        if plan.calls == 0 {
            return Ok(());
        }
        match &*plan.way.clone() {
            "continue" => run.continue_as_new(json!({"plan": plan})),
            "child" => run.spawn::<Self>(run.name()).spend(plan)?.join(),
            "children" => {
                for _ in 0..2 {
                    run.spawn::<Self>(run.name()).spend(plan.clone())?;
                }
                Ok(())
            }
            "send" => run.send::<Self>(run.name()).pass_on(plan),
            "topic" => run.topic("plans").emit(json!({"plan": plan})),
            "inbox" => run
                .remote("secretary", "a")
                .mailbox(SendOptions::default())
                .send("plan", plan),
            _ => run.own::<Self>().pass_on(plan),
        }
    }

    /// Starts `plan` as a child with a limit of its own, and says whether it ran to its end.
    #[run]
    fn subcontract(run: &Run, plan: Plan, max_tokens_out: u64) -> Result<bool> {
        let options = StartOptions::default().max_tokens_out(max_tokens_out);
        Ok(run
            .spawn_with::<Self>(run.name(), options)
            .spend(plan)?
            .join()
            .is_ok())
    }

    /// Calls the model before and after the signal `go`.
    #[run]
    fn twice(run: &Run) -> Result<()> {
        run.submit("first")?;
        run.signal::<Value>("go")?;
        run.submit("second").map(drop)
    }

    pub fn pass_on(&mut self, ctx: &Context, plan: Plan) -> Result<()> {
        match &*plan.way {
            "alarm" => {
                self.at_alarm = plan;
                ctx.alarm().set_after(Duration::ZERO)
            }
            "trigger" => ctx
                .enqueue(&Respend {
                    actor: ctx.name().into(),
                    plan,
                })
                .map(drop),
            _ => self.begin(ctx, plan),
        }
    }

    pub fn begin(&self, ctx: &Context, plan: Plan) -> Result<()> {
        ctx.spawn::<Self>(ctx.name()).spend(plan).map(drop)
    }

    #[alarm]
    fn ring(&mut self, ctx: &Context) -> Result<()> {
        self.begin(ctx, self.at_alarm.clone())
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Respend {
    actor: String,
    plan: Plan,
}

#[trigger]
impl Trigger for Respend {
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    fn acquire(&self, _: &Acquire) -> Result<()> {
        Ok(())
    }

    fn commit(self, (): (), turn: &Commit) -> Result<()> {
        turn.send::<Spender>(&self.actor).begin(self.plan)
    }

    fn commit_cancelled(self, _: &Commit) -> Result<()> {
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Secretary {}

#[actor]
impl Secretary {
    /// Makes the calls of each plan that it is sent, after it has acknowledged the message.
    #[run(inbox)]
    fn drain(run: &Run) -> Result<()> {
        loop {
            for message in run.receive(10, None)? {
                let plan: Plan = message.payload()?;
                message.acknowledge()?;
                let refusal = (0..plan.calls).find_map(|_| run.submit(plan.prompt.clone()).err());
                if let Some(refusal) = refusal {
                    println!("refused: {refusal}");
                }
            }
        }
    }
}
