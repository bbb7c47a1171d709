//! End users: their tokens, and what they can reach.

mod approvals;
mod cookies;
mod issuer;
mod keys;
mod known_issuers;
mod own_tokens;
mod runs;
mod tokens;

use torpor_runtime::{App, Approval, User, UserTokenOptions};

use self::issuer::{Issuer, Key};
use crate::support::*;

const GUESTS: &str = "[users.guest]\nown = true\n";

/// A handle that acts for the user `guest:SUBJECT`.
pub async fn signed_in(app: &App, subject: &str) -> App {
    let options = UserTokenOptions::default().subject(subject);
    let issued = app.issue_user_token(options).await.unwrap();
    let user = app.verify_user_token(&issued.token).await.unwrap();
    app.for_user(Some(&user))
}

async fn verify(runtime: &TestRuntime, token: &str) -> Result<User, Error> {
    runtime.app("probe").verify_user_token(token).await
}

async fn assert_refused(runtime: &TestRuntime, token: &str, fault: &str) {
    let error = verify(runtime, token).await.expect_err(fault);
    assert_error(&error, "unauthorized", &[fault]);
}

/// The approvals that a handle sees, once all work has been done.
async fn pending(runtime: &TestRuntime, app: &App) -> Vec<Approval> {
    runtime.settle().await;
    app.approvals(&Paging::default()).await.unwrap().items
}

fn now_in_seconds(runtime: &TestRuntime) -> u64 {
    runtime.now().unix_ms() / 1000
}
