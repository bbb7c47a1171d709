//! A session store. Each session keeps its values in storage, expires by its alarm, and tells its
//! user by message when it begins and ends.

use std::collections::BTreeSet;

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Session {
    user: Option<String>,
}

#[actor]
impl Session {
    /// Begins the session for a user.
    pub fn open(&mut self, ctx: &Context, user: String) -> Result<()> {
        if self.user.is_some() {
            return Err(Error::new(
                "already_open",
                "this session is open; close it first",
            ));
        }
        ctx.send::<User>(&user).session_opened(ctx.name().into())?;
        self.user = Some(user);
        self.touch(ctx)
    }

    /// Stores a value.
    pub fn set(&self, ctx: &Context, key: String, value: Value) -> Result<()> {
        self.touch(ctx)?;
        ctx.storage().put(&key, &value)
    }

    /// Returns a value, or null.
    pub fn get(&self, ctx: &Context, key: String) -> Result<Option<Value>> {
        self.touch(ctx)?;
        ctx.storage().get(&key)
    }

    /// Ends the session, and forgets its values.
    pub fn close(&mut self, ctx: &Context) -> Result<()> {
        if let Some(user) = self.user.take() {
            ctx.send::<User>(&user).session_closed(ctx.name().into())?;
        }
        ctx.alarm().delete()?;
        ctx.storage().delete_all()
    }

    #[alarm]
    fn expire(&mut self, ctx: &Context) -> Result<()> {
        self.close(ctx)
    }

    /// Postpones the session's expiry. Fails if the session is not open.
    fn touch(&self, ctx: &Context) -> Result<()> {
        if self.user.is_none() {
            return Err(Error::new(
                "no_session",
                "this session has expired or was never opened",
            ));
        }
        let idle_seconds = ctx.var("idle_seconds")?.parse()?;
        ctx.alarm().set_after(Duration::from_secs(idle_seconds))
    }
}

#[derive(Default, Serialize, Deserialize)]
struct User {
    sessions: BTreeSet<String>,
}

#[actor]
impl User {
    /// Returns the names of the user's open sessions.
    pub fn sessions(&self) -> BTreeSet<String> {
        self.sessions.clone()
    }

    /// Closes all of the user's sessions.
    pub fn sign_out(&self, ctx: &Context) -> Result<()> {
        for session in &self.sessions {
            ctx.send::<Session>(session).close()?;
        }
        Ok(())
    }

    /// Sent by a session.
    pub fn session_opened(&mut self, session: String) {
        self.sessions.insert(session);
    }

    /// Sent by a session.
    pub fn session_closed(&mut self, session: String) {
        self.sessions.remove(&session);
    }
}
