//! Work for end users.

use torpor_sdk::prelude::*;
use torpor_sdk::{Decision, ToolCall};

#[derive(Default, Serialize, Deserialize)]
struct Usher {
    visitors: Vec<Option<String>>,
}

fn call_tool(run: &Run, name: &str) -> Result<String> {
    let call = json!({"id": "call-1", "name": name, "arguments": "{}"});
    let call: ToolCall = serde_json::from_value(call).unwrap();
    Ok(run.call_tools(&[call])?.remove(0).text)
}

#[actor]
impl Usher {
    pub fn visit(&mut self, ctx: &Context) -> Option<String> {
        let user = ctx.user_id().map(String::from);
        self.visitors.push(user.clone());
        user
    }

    /// Tells whom each kind of work takes for the user.
    #[run]
    fn identify(run: &Run) -> Result<Value> {
        run.send::<Self>("ear").visit()?;
        Ok(json!({
            "run": run.user_id(),
            "turn": run.own::<Self>().visit()?,
            "child": run.spawn::<Self>("child").name_user()?.join()?,
            "tool": call_tool(run, "whose-call")?,
        }))
    }

    #[run]
    fn name_user(run: &Run) -> Option<String> {
        run.user_id().map(String::from)
    }

    #[run]
    fn ask(run: &Run) -> Result<Decision> {
        run.user_approval("Close it?", json!({"account": 7}), None)
    }

    #[run]
    fn ask_twice(run: &Run) -> Result<Decision> {
        Self::ask(run)?;
        Self::ask(run)
    }

    #[run]
    fn close(run: &Run) -> Result<Value> {
        let decision = run.spawn::<Self>("child").ask()?.join()?;
        Ok(json!([decision, call_tool(run, "close-account")?]))
    }

    #[tool]
    fn whose_call(call: &ToolContext) -> String {
        call.user_id().unwrap_or_default().into()
    }

    #[tool(confirm)]
    fn close_account() -> String {
        "closed".into()
    }
}
