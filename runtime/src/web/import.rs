//! The `web` import: the request's user, that user's runs and approvals, and handovers.

use std::time::Duration;

use super::handover::{Handover, SocketHandover};
use super::scope::WebRequest;
use crate::base::{numbers, text};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Address, Failure, web};
use crate::{Approval, Limit, Paging, Result};

/// The most that a socket's parameters, or its claims, may be. They may go to another node in the
/// head of a request.
const MAX_SOCKET_JSON_BYTES: u64 = 64 << 10;
const MAX_APPROVALS: usize = 1000;

impl web::Host for Guest {
    async fn user(&mut self) -> Option<String> {
        let request = WebRequest::of(self).ok()?;
        let user = serde_json::to_value(request.user.as_ref()?).ok()?;
        Some(numbers::to_string(&user))
    }

    async fn issue_token(&mut self, options: String) -> Result<String, Failure> {
        let request = WebRequest::of(self)?;
        let options = request.options(&options)?;
        let token = request.app.issue_user_token(options).await?;
        Ok(text::to_json(token)?)
    }

    async fn get_run(&mut self, run: String, wait_ms: u64) -> Result<String, Failure> {
        let request = WebRequest::of(self)?;
        let wait_ms = wait_ms.min(request.handler.limits().get(Limit::Wall));
        let run = request.app.own_run(&run).await?;
        let info = run.wait(Duration::from_millis(wait_ms)).await?;
        Ok(text::to_json(info)?)
    }

    async fn list_approvals(&mut self, run: Option<String>) -> Result<String, Failure> {
        let request = WebRequest::of(self)?;
        Ok(text::to_json(request.approvals(run.as_ref()).await?)?)
    }

    async fn decide_approval(
        &mut self,
        id: String,
        approved: bool,
        comment: Option<String>,
    ) -> Result<(), Failure> {
        let request = WebRequest::of(self)?;
        let comment = comment.unwrap_or_default();
        request.app.decide(&id, approved, &comment).await?;
        Ok(())
    }

    async fn hand_over_to_socket(
        &mut self,
        to: Address,
        parameters: String,
        claims: Option<String>,
    ) -> Result<String, Failure> {
        let request = WebRequest::of(self)?;
        Ok(request.hand_over_to_socket(to, &parameters, claims)?)
    }

    async fn hand_over_to_feed(&mut self, run: String, options: String) -> Result<String, Failure> {
        let request = WebRequest::of(self)?;
        let options = request.options(&options)?;
        Ok(request.hand_over_to_feed(&run, options).await?)
    }
}

impl WebRequest {
    /// Reads a guest's options, within the handler's limits on JSON.
    fn options<T: serde::de::DeserializeOwned + Default>(&self, json: &str) -> Result<T> {
        text::options(&text::payload(json, "the options", self.handler.limits())?)
    }

    async fn approvals(&self, run: Option<&String>) -> Result<Vec<Approval>> {
        let is_wanted = |approval: &Approval| {
            run.is_none_or(|run| approval.run == *run || approval.root == *run)
        };
        let mut approvals = Vec::new();
        let mut paging = Paging::default();
        loop {
            let page = self.app.approvals(&paging).await?;
            approvals.extend(page.items.into_iter().filter(is_wanted));
            match page.next {
                Some(cursor) if approvals.len() < MAX_APPROVALS => paging = paging.cursor(cursor),
                _ => return Ok(approvals),
            }
        }
    }

    fn hand_over_to_socket(
        &self,
        to: Address,
        parameters: &str,
        claims: Option<String>,
    ) -> Result<String> {
        let deployment = self.app.parts().apps.current(self.app.name())?;
        deployment.actor(&to.class_name, &to.name)?;
        let limits = self.handler.limits();
        let limits = limits.with(Limit::MessageSize, MAX_SOCKET_JSON_BYTES);
        let claims = match (claims, &self.user) {
            (Some(claims), _) => text::payload(&claims, "the claims", &limits)?,
            (None, Some(user)) => numbers::to_string(&user.claims),
            (None, None) => "null".into(),
        };
        self.handovers.prepare(Handover::Socket(SocketHandover {
            app: self.app.name().into(),
            class: to.class_name,
            name: to.name,
            parameters: text::payload(parameters, "the parameters", &limits)?,
            claims,
            principal: self.app.principal.name.clone(),
            expires_at: self.user.as_ref().map(|user| user.expires_at),
        }))
    }
}
